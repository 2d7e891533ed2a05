import type { Command } from 'commander';
import type { DiskReport, Status } from '../agent/status.js';
import type { UnixAddress } from '../io/address.js';
import { formatDuration, formatSize } from '../io/units.js';
import { adminOption, jsonOption, reachAgents, withExamples } from './options.js';
import { print, printJson, printTable } from './output.js';

export function addStatus(program: Command): void {
  const command = program
    .command('status')
    .description('show the disks that are being served, their backlog and their rates')
    .addOption(adminOption())
    .addOption(jsonOption())
    .action(status);
  withExamples(command, 'forebay status', "forebay status --json | jq '.disks[0].dirtyBytes'");
}

async function status(options: { admin?: UnixAddress; json?: boolean }): Promise<void> {
  const all = await Promise.all((await reachAgents(options.admin)).map((agent) => agent.status()));
  const merged: Status = {
    ...all[0]!,
    datastores: all.flatMap((it) => it.datastores),
    disks: all.flatMap((it) => it.disks),
  };
  if (options.json) return printJson(merged);

  printTable([['DISK', 'SIZE', 'DIRTY', 'OLDEST', 'STAGING', 'CLIENTS', 'STATE'], ...merged.disks.map(diskRow)]);
  print('');
  printTable([
    ['DATASTORE', 'WRITTEN (AVERAGE)', 'DESTAGE TARGET'],
    ...merged.datastores.map(({ name, hosts, targetBytesPerSecond }) => [
      name,
      `${formatSize(hosts.reduce((sum, host) => sum + host.averageBytesPerSecond, 0))}/s`,
      `${formatSize(targetBytesPerSecond)}/s`,
    ]),
  ]);
  for (const { name, destageError } of merged.disks) if (destageError !== null) print(`\n${name}: ${destageError}`);
}

function diskRow(disk: DiskReport): string[] {
  return [
    disk.name,
    formatSize(disk.sizeBytes),
    formatSize(disk.dirtyBytes),
    disk.dirtyBytes > 0 ? formatDuration(disk.oldestDirtySeconds * 1000) : '-',
    `${formatSize(disk.stagingUsedBytes)} of ${formatSize(disk.stagingSizeBytes)}`,
    String(disk.connections),
    describeState(disk),
  ];
}

function describeState(disk: DiskReport): string {
  if (disk.destageError !== null) return 'cannot destage';
  if (disk.throttled) return 'slowing writers';
  if (disk.dirtyBytes === 0) return 'clean';
  return disk.rateReason === 'average' ? 'destaging' : `destaging faster, for ${disk.rateReason}`;
}
