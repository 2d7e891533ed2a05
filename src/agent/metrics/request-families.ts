/** The metrics of NBD requests. */
import { oneForEach, type Family } from './family.js';
import { BOUNDS_MS } from './request-counts.js';

const DURATION = 'forebay_request_duration_seconds';

const duration: Family = {
  name: DURATION,
  type: 'histogram',
  help: 'Time from the start of an NBD request to its result.',
  samples: ({ requests }) =>
    requests.all().flatMap(({ labels, tally }) => {
      let count = 0;
      const buckets = BOUNDS_MS.map((boundMs, index) => ({
        metricName: `${DURATION}_bucket`,
        labels: { ...labels, le: boundMs === Infinity ? '+Inf' : String(boundMs / 1000) },
        value: (count += tally.buckets[index]!),
      }));
      return [
        ...buckets,
        { metricName: `${DURATION}_sum`, labels, value: tally.totalMs / 1000 },
        { metricName: `${DURATION}_count`, labels, value: count },
      ];
    }),
};

const request = oneForEach(
  ({ requests }) => requests.all(),
  ({ labels }) => labels,
);

export const REQUEST_FAMILIES = [
  duration,
  request('request_bytes_total', 'Bytes that requests have read or changed.', ({ tally }) => tally.bytes),
  request('request_errors_total', 'Requests that storage failed.', ({ tally }) => tally.errors),
];
