import type { Command } from 'commander';
import { askCluster, type AskOptions } from './ask.js';
import { reportWithGaps } from './gaps.js';
import { asking } from './options.js';
import { report } from './output.js';
import { formatHosts } from './tables.js';

export function addHost(program: Command): void {
  const group = program.command('host').description("manage a cluster's hosts");
  asking(group.command('list'), 'forebay host list')
    .description('list the hosts')
    .action(async (options: AskOptions) => {
      const status = await askCluster(options, { command: 'status' });
      reportWithGaps(options, status, { hosts: status.hosts, absentHosts: status.absentHosts }, formatHosts(status));
    });
  asking(group.command('evacuate'), 'forebay host evacuate b')
    .description("move a host's disks to other hosts; it takes no new disk until it restarts or a disk is moved to it")
    .argument('<id>', "the host's id")
    .action(async (host: string, options: AskOptions) => {
      const moved = await askCluster(options, { command: 'evacuate', host });
      const lines = moved.map((move) => `Disk ${move.disk} is on host ${move.host}.`);
      report(options, { moved }, [...lines, `Host ${host} owns no disk.`].join('\n'));
    });
  asking(group.command('remove'), 'forebay host remove b')
    .description('forget a host that has left for good, so that it no longer holds up catalog upgrade')
    .argument('<id>', "the host's id")
    .action(async (host: string, options: AskOptions) => {
      await askCluster(options, { command: 'removeHost', host });
      report(options, { removed: host }, `Removed host ${host}. If its agent starts again, it joins as a new host.`);
    });
}
