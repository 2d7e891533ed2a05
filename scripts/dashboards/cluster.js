import { dashboard, figure, graph } from './parts.js';
import { queriesWithin } from './queries.js';

const { series, sum, latency, hitRatio, savings } = queriesWithin('cluster=~"$cluster"');
const GUEST = 'origin="guest"';

/** @type {(by: string, matcher: string) => string} */
const poolUse = (by, matcher) =>
  `(${sum(by, 'pool_log_bytes', matcher)} + ${sum(by, 'pool_cache_bytes', matcher)})` +
  ` / max by (${by}) (${series('pool_capacity_bytes', matcher)})`;

/** @type {(name: string) => string} */
const lastTenMinutes = (name) => `sum(increase(${series(name)}[10m]))`;

export const cluster = dashboard(
  'forebay-cluster',
  'Forebay: cluster',
  { cluster: 'forebay_ready' },
  {
    Now: [
      figure('Hosts ready', 'none', `sum(${series('ready')})`),
      figure('Hosts failed', 'none', `sum(max by (cluster) (${series('hosts', 'state="failed"')}))`, 1),
      figure('Disks', 'none', `sum(${series('disks')})`),
      figure('Disks not destaging', 'none', `sum(${series('stalled_disks')})`, 1),
      figure('Dirty', 'bytes', `sum(${series('dirty_bytes')})`),
      figure('Oldest dirty data', 's', `max(${series('dirty_age_seconds')})`),
    ],
    Guests: [
      graph('Bytes in and out', 'binBps', { '{{op}}': sum('op', 'request_bytes_total', GUEST, 'op=~"read|write"') }),
      graph('Latency', 's', {
        '{{op}}, median': latency('op', 0.5, GUEST, 'op=~"read|write"'),
        '{{op}}, 99%': latency('op', 0.99, GUEST, 'op=~"read|write"'),
      }),
      graph('Read hit ratio', 'percentunit', { '{{datastore}}': hitRatio('datastore') }),
    ],
    'Guests and datastores': savings(),
    Destaging: [
      graph('Average, target and actual rate', 'binBps', {
        '{{datastore}} average': sum('datastore', 'average_bytes_per_second'),
        '{{datastore}} target': sum('datastore', 'target_bytes_per_second'),
        '{{datastore}} actual': sum('datastore', 'destaged_bytes_total'),
        '{{datastore}} ceiling': `max by (datastore) (${series('max_bytes_per_second')})`,
      }),
      graph('Dirty bytes', 'bytes', { '{{host}}': sum('host', 'dirty_bytes') }),
      graph('Age of dirty data', 's', {
        '{{datastore}}': `max by (datastore) (${series('dirty_age_seconds')})`,
        limit: `min(${series('max_dirty_age_seconds')})`,
      }),
      graph('Pool use, with cache', 'percentunit', {
        '{{pool}} {{instance}}': `${poolUse('cluster, pool', 'local="false"')} or ${poolUse('instance, pool', 'local="true"')}`,
      }),
      graph('Throttled disks', 'none', { '{{host}}': sum('host', 'throttled_disks') }),
      graph('Errors', 'ops', {
        '{{kind}}': sum('kind', 'errors_total'),
        'guest requests': sum('', 'request_errors_total', GUEST),
      }),
    ],
    Cluster: [
      graph('Coordinator', 'none', { '{{host}}': sum('host', 'coordinator') }),
      graph('Disks by owner', 'none', { '{{host}}': sum('host', 'disks') }),
      graph('Changes of owner in 10 minutes', 'none', {
        takeovers: lastTenMinutes('takeovers_total'),
        handovers: lastTenMinutes('handovers_total'),
        fencings: lastTenMinutes('fencings_total'),
        'failures to open': lastTenMinutes('open_failures_total'),
      }),
    ],
    'Copies on other hosts': [
      graph('Bytes sent to other hosts', 'binBps', { '{{host}}': sum('host', 'peer_sent_bytes_total') }),
      graph('Copies held for other hosts', 'none', { '{{host}}': sum('host', 'pool_held_copies') }),
      graph('Space held for other hosts', 'bytes', { '{{host}}': sum('host', 'pool_held_bytes') }),
      graph('Disks that wait for a copy', 'none', {
        // A host on which no disk waits has no such series, and shows 0.
        '{{host}}': `${sum('host', 'disk_waiting_for_copies')} or 0 * ${sum('host', 'pool_held_copies')}`,
      }),
    ],
  },
);
