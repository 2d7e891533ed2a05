/** The metrics of NBD requests. */
import { labelsInBraces, oneForEach, type Family } from './family.js';
import { BOUNDS_MS } from './request-counts.js';

const DURATION = 'forebay_request_duration_seconds';

const duration: Family = {
  name: DURATION,
  type: 'histogram',
  help: 'Time from the start of an NBD request to its result.',
  *lines(scrape) {
    for (const { labels, tally } of scrape.requests.all()) {
      // Requests go on between two lines, so the figures are copied first. Otherwise the sum would not match the count.
      const [buckets, totalMs] = [tally.buckets.slice(), tally.totalMs];
      let count = 0;
      for (const [index, boundMs] of BOUNDS_MS.entries()) {
        const le = boundMs === Infinity ? '+Inf' : String(boundMs / 1000);
        yield `${DURATION}_bucket${labelsInBraces({ ...labels, le }, scrape)}${(count += buckets[index]!)}\n`;
      }
      yield `${DURATION}_sum${labelsInBraces(labels, scrape)}${totalMs / 1000}\n`;
      yield `${DURATION}_count${labelsInBraces(labels, scrape)}${count}\n`;
    }
  },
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
