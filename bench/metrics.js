/** What metrics cost: the counting of requests, and a scrape of an agent with many dirty disks. */
import { setTimeout as delay } from 'node:timers/promises';
import { GiB } from '../src/util/units.js';
import { Cluster } from '../test/support/cluster.js';
import { metricsAddress } from '../test/support/metrics.js';
import { againstTarget, discardServer, inParallel, interleave, median, requestRate, withinTarget } from './measure.js';

const DISKS = 500;
const WRITES = { rw: 'randwrite', bs: '4k', size: '1G' };
/** Fifteen times as often as the sample configuration. */
const SCRAPE_PAUSE_MS = 1000;

export async function metrics(box, options) {
  return [['metrics', '', 'target', ''], await counting(box, options), ...(await scraping(box, options))];
}

async function counting(box, { runs, seconds }) {
  const measure = async (...flags) => {
    const server = await box.serve('vm.raw', '--size', '1G', '--staging-size', '16G', ...flags);
    const rate = await requestRate(box, box.uri(), { ...WRITES, iodepth: 32 }, seconds);
    await discardServer(box, server, 'vm.raw.forebay');
    return rate;
  };
  const rates = await interleave('4 KiB writes/s', runs, {
    without: () => measure(),
    with: () => measure('--metrics', '127.0.0.1:0'),
  });
  return ['4 KiB writes at depth 32, against none', ...againstTarget(rates.with / rates.without, 0.95)];
}

async function scraping(box, { runs, seconds }) {
  // A small pool has small segments, and a low ceiling keeps its disks dirty.
  const cluster = await Cluster.of(box, ['a'], {
    pools: { ssd: { path: 'ssd', capacity: '16G' }, small: { path: 'small', capacity: '128M' } },
    datastores: { slow: { path: 'slow' }, held: { path: 'held', maxRate: '1K/s' } },
    metrics: '127.0.0.1:0',
  });
  await cluster.create('a', 'busy', GiB, { pools: ['ssd'], datastore: 'slow' });
  const url = `http://${await metricsAddress(cluster.agents.a)}/metrics`;
  await inParallel(DISKS, async (number) => {
    await cluster.create('a', `vm${number}`, GiB, { pools: ['small'], datastore: 'held' });
    const client = await cluster.connect('a', `vm${number}`);
    await client.write(0, Buffer.alloc(65_536, 1));
    client.close();
  });
  const scrapesMs = [];
  const latencyMicroseconds = async (isScraped) => {
    let isOver = false;
    const job = { ...WRITES, time_based: 1, runtime: seconds };
    const writing = box.fio(cluster.uri('a', 'busy'), job).finally(() => (isOver = true));
    while (isScraped && !isOver) {
      const startedMs = performance.now();
      await (await fetch(url)).arrayBuffer();
      scrapesMs.push(performance.now() - startedMs);
      await Promise.race([writing, delay(SCRAPE_PAUSE_MS)]);
    }
    return (await writing).write.clat_ns.percentile['99.000000'] / 1000;
  };
  const { quiet, scraped } = await interleave('99% of writes, in microseconds', runs, {
    quiet: () => latencyMicroseconds(false),
    scraped: () => latencyMicroseconds(true),
  });
  const dirty = (await cluster.status('a')).disks.filter((disk) => disk.dirtyBytes > 0).length;
  return [
    [`seconds for a scrape of ${dirty} dirty disks`, ...withinTarget(median(scrapesMs) / 1000, 0.25)],
    ['99% write latency, against no scrapes', ...withinTarget(scraped / quiet, 1.1)],
  ];
}
