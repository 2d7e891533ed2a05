/** The metrics of a host and its process. */
import type { HostState } from '../../cluster/members.js';
import { oneForEach } from './family.js';

const HOST_STATES: readonly HostState[] = ['up', 'unknown', 'left', 'failed'];

const host = oneForEach(
  ({ readings }) => [readings],
  () => ({}),
);
const hostState = oneForEach(
  () => HOST_STATES,
  (state) => ({ state }),
);

export const HOST_FAMILIES = [
  host('ready', '1 while /readyz finds no problem.', (it) => it.problems.length === 0),
  host('coordinator', '1 on the host that makes the plan.', (it) => it.isCoordinator),
  host('coordinator_known', '1 while this host knows of a coordinator.', (it) => it.hasCoordinator),
  host('coordinator_term', 'The latest term that this host knows of.', (it) => it.term),
  hostState(
    'hosts',
    'Hosts, as this one sees them.',
    (state, { readings }) => readings.hosts.filter((it) => it.state === state).length,
  ),
  host('disks', 'Disks that this host owns.', (_, { disks }) => disks.length),
  host('takeovers_total', 'Disks opened after an owner that had not closed them.', (it) => it.counts.takeovers),
  host('handovers_total', 'Disks handed to another host.', (it) => it.counts.handovers),
  host('fencings_total', 'Disks that another host took from this one.', (it) => it.counts.fencings),
  host('open_failures_total', 'Failed tries to open a disk.', (it) => it.counts.openFailures),
  host('failovers_total', 'Replicas of logs that this host has given up.', (it) => it.counts.failovers),
  host('repairs_total', 'Ranges of a replica that were written again from the other.', (it) => it.counts.repairs),
  host(
    'missed_snapshots_total',
    'Runs of a snapshot schedule that failed for a disk.',
    (it) => it.counts.missedSnapshots,
  ),
  host('moves_total', 'Images that this host has moved between datastores.', (it) => it.counts.moves),
  host('helped_bytes_total', 'Bytes destaged for busy owners.', (it) => it.counts.helpedBytes),
  host('peer_sent_bytes_total', 'Bytes sent to copies of logs on other hosts.', (it) => it.sentToPeersBytes ?? 0),
  host('max_dirty_age_seconds', 'The longest that data should stay dirty.', (it) => it.maxAgeMs / 1000),
  host('process_start_time_seconds', 'When the agent started, in Unix time.', () => performance.timeOrigin / 1000),
  host('process_resident_memory_bytes', "The agent's resident memory.", () => process.memoryUsage.rss()),
  host('process_cpu_seconds_total', 'Processor time of all threads.', () => {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6;
  }),
  host(
    'process_busy_seconds_total',
    'Time in which the one thread that handles requests was not idle.',
    () => performance.eventLoopUtilization().active / 1000,
  ),
];
