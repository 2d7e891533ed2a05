import type { Command } from 'commander';
import type { DiskReport } from '../api/status.js';
import { hostOf } from '../catalog/host-pools.js';
import { causeOf } from '../util/outcome.js';
import { askCluster, type AskOptions } from './ask.js';
import { reportWithGaps } from './gaps.js';
import { asking } from './options.js';
import { report } from './output.js';
import { formatHosts } from './tables.js';

export function addHost(program: Command): void {
  const group = program.command('host').description("manage a cluster's hosts");
  asking(group.command('list'), 'forebay host list')
    .description('list the hosts; with local pools, also their zones and how many copies of logs each holds')
    .action(async (options: AskOptions) => {
      const status = await askCluster(options, { command: 'status' });
      reportWithGaps(options, status, { hosts: status.hosts, absentHosts: status.absentHosts }, formatHosts(status));
    });
  asking(group.command('evacuate'), 'forebay host evacuate b')
    .description(
      "move a host's disks and its copies of logs to other hosts; it takes no new ones until it restarts or a disk is moved to it",
    )
    .argument('<id>', "the host's id")
    .action(async (host: string, options: AskOptions) => {
      const moved = await askCluster(options, { command: 'evacuate', host });
      const lines = moved.map((move) => `Disk ${move.disk} is on host ${move.host}.`);
      // The disks have moved, so the command succeeds even if this lookup fails.
      const { stayed, warning } = await askCluster(options, { command: 'status' }).then(
        ({ disks }) => ({ stayed: disks.flatMap((disk) => explainStay(disk, host) ?? []), warning: undefined }),
        (error: unknown) => ({ stayed: [], warning: `It is not known which copies it still holds: ${causeOf(error)}` }),
      );
      const notes = stayed.map(
        ({ disk, cause }) => `It still holds a copy of the log of disk ${disk}, because ${cause}.`,
      );
      report(
        options,
        { moved, ...(stayed.length > 0 && { stayed }), warning },
        [...lines, `Host ${host} owns no disk.`, ...notes, ...(warning ? [warning] : [])].join('\n'),
      );
    });
  asking(group.command('remove'), 'forebay host remove b')
    .description("forget a host that has left for good, unless it has the only copy of a disk's staged writes")
    .argument('<id>', "the host's id")
    .action(async (host: string, options: AskOptions) => {
      await askCluster(options, { command: 'removeHost', host });
      report(options, { removed: host }, `Removed host ${host}. If its agent starts again, it joins as a new host.`);
    });
}

/** Says why an evacuated host still has a replica of a disk's log. A closed disk with nothing staged has no log. */
function explainStay(
  { name, pools, copies, owner, dirtyBytes }: DiskReport,
  host: string,
): { disk: string; cause: string } | undefined {
  if (!pools.some((pool) => hostOf(pool) === host) || (owner === null && dirtyBytes === 0)) return undefined;
  const cause =
    copies === 1
      ? 'that log keeps both its copies until it has drained'
      : 'no other host can take it. That needs one that is up, is not evacuated, and is not in the zone of the other copy';
  return { disk: name, cause };
}
