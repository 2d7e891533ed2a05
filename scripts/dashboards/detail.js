import { dashboard, graph } from './parts.js';
import { queriesWithin } from './queries.js';

const HOSTS = 'cluster=~"$cluster", host=~"$host"';
const host = queriesWithin(HOSTS);
const disk = queriesWithin(`${HOSTS}, disk=~"$disk"`);

/** @type {(name: string) => string} */
const topDisks = (name) => `topk(10, ${disk.sum('disk', `disk_${name}`)})`;

const choices = {
  cluster: 'forebay_ready',
  host: 'forebay_ready{cluster=~"$cluster"}',
  disk: host.series('disk_info'),
};

export const detail = dashboard('forebay-detail', 'Forebay: hosts and disks', choices, {
  Hosts: [
    graph('Requests', 'ops', {
      '{{op}} from {{origin}}': host.sum('op, origin', 'request_duration_seconds_count'),
    }),
    graph('Bytes in and out', 'binBps', {
      '{{op}} from {{origin}}': host.sum('op, origin', 'request_bytes_total', 'op=~"read|write"'),
    }),
    graph('Latency, 99%', 's', { '{{host}} {{op}}': host.latency('host, op', 0.99, 'origin="guest"') }),
    graph('Average, target and actual rate', 'binBps', {
      '{{host}} average': host.sum('host', 'average_bytes_per_second'),
      '{{host}} target': host.sum('host', 'target_bytes_per_second'),
      '{{host}} actual': host.sum('host', 'destaged_bytes_total'),
    }),
    graph('Pool use', 'bytes', {
      '{{pool}} logs': host.sum('pool', 'pool_log_bytes'),
      '{{pool}} cache': host.sum('pool', 'pool_cache_bytes'),
    }),
    graph('Errors', 'ops', {
      '{{kind}}': host.sum('kind', 'errors_total'),
      'requests from {{origin}}': host.sum('origin', 'request_errors_total'),
    }),
    graph('Wait for room, per second', 's', { '{{host}}': host.sum('host', 'throttled_seconds_total') }),
    graph('Use of one core', 'percentunit', {
      '{{host}} all threads': host.rate('process_cpu_seconds_total'),
      '{{host}} request thread': host.rate('process_busy_seconds_total'),
    }),
    graph('Memory', 'bytes', { '{{host}}': host.series('process_resident_memory_bytes') }),
  ],
  'Guests and datastores': host.savings(),
  'Disks: the ten highest of those chosen': [
    graph('Bytes in and out', 'binBps', {
      '{{disk}} staged': topDisks('staged_bytes_total'),
      '{{disk}} read from the pool': topDisks('read_hit_bytes_total'),
      '{{disk}} read from the datastore': topDisks('read_miss_bytes_total'),
    }),
    graph('Average, target and actual rate', 'binBps', {
      '{{disk}} average': topDisks('average_bytes_per_second'),
      '{{disk}} target': topDisks('target_bytes_per_second'),
      '{{disk}} actual': topDisks('destaged_bytes_total'),
    }),
    graph('Read hit ratio', 'percentunit', { '{{disk}}': `topk(10, ${disk.hitRatio('disk', 'disk_')})` }),
    graph('Dirty bytes', 'bytes', { '{{disk}}': topDisks('dirty_bytes') }),
    graph('Age of dirty data', 's', {
      '{{disk}}': `topk(10, max by (disk) (${disk.series('disk_dirty_age_seconds')}))`,
    }),
    graph('Pool use', 'bytes', { '{{disk}} log': topDisks('log_bytes'), '{{disk}} cache': topDisks('cache_bytes') }),
    graph('Wait for room, per second', 's', { '{{disk}}': topDisks('throttled_seconds_total') }),
    graph('Errors', 'ops', { '{{disk}}': topDisks('errors_total') }),
    graph('Connections', 'none', { '{{disk}} on {{host}}': `topk(10, ${disk.series('disk_connections')})` }),
  ],
});
