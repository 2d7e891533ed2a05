import type { Command } from 'commander';
import type { BalanceReport, PlannedMove } from '../api/balance.js';
import { failIfIncomplete } from '../storage/unread.js';
import { ForebayError } from '../util/errors.js';
import { askWithProgress, reachCluster, type AskOptions } from './ask.js';
import { asking } from './options.js';
import { formatTable, report } from './output.js';

/** The table shows only this many disks. The JSON has all of them. */
const BUSIEST_DISKS = 20;

export function addBalance(program: Command): void {
  asking(program.command('balance'), 'forebay balance --dry-run')
    .description("even out the hosts' load, and move disks off datastores that are full or slow")
    .option('--dry-run', 'only show the load, what would move, and why')
    .action(async (options: AskOptions & { dryRun?: boolean }) => {
      const ask = await reachCluster(options);
      const isDryRun = options.dryRun ?? false;
      const found = await askWithProgress(ask, { command: 'balance', isDryRun }, 'moving', 'images');
      report(options, { dryRun: isDryRun, ...found }, `${formatLoad(found)}\n\n${formatMoves(found, isDryRun)}`);
      failIfIncomplete(found.unread);
      if (found.moves.some(({ error }) => error)) throw new ForebayError('not every move could be made.');
    });
}

function formatLoad({ hosts, disks, datastores }: BalanceReport): string {
  const head = ['REQUESTS/S', 'QUEUE TIME', 'CPU', 'CLIENTS'];
  const cells = (it: (typeof hosts)[number] | (typeof disks)[number]): string[] => [
    String(it.requestsPerSecond),
    `${it.queueMs} ms`,
    `${Math.round(it.cpuPercent)}%`,
    String(it.connections),
  ];
  const busiest = disks.toSorted((a, b) => b.requestsPerSecond - a.requestsPerSecond).slice(0, BUSIEST_DISKS);
  return [
    formatTable([
      ['HOST', 'LOAD', ...head, 'FORWARDED/S'],
      ...hosts.map((it) => [it.id, String(it.load ?? 'evacuated'), ...cells(it), String(it.forwardedPerSecond)]),
    ]),
    formatTable([
      ['DISK', 'OWNER', ...head, 'THROUGH'],
      ...busiest.map((it) => [it.name, it.owner, ...cells(it), it.through.join(',') || '-']),
    ]),
    formatTable([
      ['DATASTORE', 'USED', 'LATENCY', ''],
      ...datastores.map(({ name, usedPercent, latencyMs, trouble }) => [
        name,
        `${usedPercent}%`,
        latencyMs === null ? '-' : `${latencyMs} ms`,
        trouble ?? '',
      ]),
    ]),
  ].join('\n\n');
}

function formatMoves({ moves, datastores, underWay, unevennessPercent }: BalanceReport, isDryRun: boolean): string {
  const describe = ({ disk, kind, from, to, reason, error }: PlannedMove): string => {
    const what = kind === 'pages' ? `the hottest pages of ${disk}` : disk;
    const way = `${what} from ${kind === 'host' ? 'host' : 'datastore'} ${from} to ${to}`;
    return error ? `Could not move ${way}: ${error}` : `${isDryRun ? 'Would move' : 'Moved'} ${way}: ${reason}.`;
  };
  const unhelped = datastores.filter(({ name, trouble }) => trouble && !moves.some((it) => it.from === name));
  const stays = `No disk changes hosts. The furthest host is ${Math.round(unevennessPercent)}% from the mean load.`;
  return [
    ...moves.map(describe),
    ...(moves.some(({ kind }) => kind === 'host') ? [] : [stays]),
    ...unhelped.map(
      ({ name, trouble }) => `Datastore ${name} is ${trouble}, but no other can take one of its disks now.`,
    ),
    ...(underWay > 0 ? [`Moves between datastores that were already under way: ${underWay}.`] : []),
  ].join('\n');
}
