import { graph } from './parts.js';

/**
 * Gives ways to write PromQL about a dashboard's series.
 * @param {string} scope the matchers that choose them
 */
export function queriesWithin(scope) {
  /** @type {(name: string, ...matchers: string[]) => string} */
  const series = (name, ...matchers) => `forebay_${name}{${[scope, ...matchers].join(', ')}}`;

  /** @type {typeof series} */
  const rate = (name, ...matchers) => `rate(${series(name, ...matchers)}[$__rate_interval])`;

  /** @type {(by: string, name: string, ...matchers: string[]) => string} */
  const sum = (by, name, ...matchers) =>
    `sum by (${by}) (${(/_(total|count|bucket)$/.test(name) ? rate : series)(name, ...matchers)})`;

  /** @type {(by: string, quantile: number, ...matchers: string[]) => string} */
  const latency = (by, quantile, ...matchers) =>
    // The comparison drops the NaN of a time without requests.
    `histogram_quantile(${quantile}, ${sum(`le, ${by}`, 'request_duration_seconds_bucket', ...matchers)}) >= 0`;

  /** @type {(by: string, prefix?: string) => string} */
  const hitRatio = (by, prefix = '') => {
    const hits = sum(by, `${prefix}read_hit_bytes_total`);
    return `${hits} / clamp_min(${hits} + ${sum(by, `${prefix}read_miss_bytes_total`)}, 1)`;
  };

  /**
   * The guests' requests of some kinds, and the calls of those kinds that reach the datastores.
   * @type {(ops: string) => Record<string, string>}
   */
  const callsInAndOut = (ops) => ({
    '{{op}} from guests': sum('op', 'request_duration_seconds_count', 'origin="guest"', `op=~"${ops}"`),
    '{{op}} to datastores': sum('op', 'datastore_calls_total', `op=~"${ops}"`),
  });

  /** The same row on each dashboard, so that what Forebay saves the datastores is the gap between two lines. */
  const savings = () => [
    graph('Reads and changes', 'ops', callsInAndOut('read|write|zero|trim')),
    graph('Flushes', 'ops', callsInAndOut('flush')),
    graph('Bytes written', 'binBps', {
      'from guests': sum('', 'request_bytes_total', 'origin="guest"', 'op="write"'),
      'to datastores': sum('', 'datastore_written_bytes_total'),
    }),
  ];

  return { series, rate, sum, latency, hitRatio, savings };
}
