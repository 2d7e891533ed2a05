import { MiB } from '../../src/util/units.js';
import { HOSTS, POOLS } from './site.js';

/**
 * How much each figure may rise. Under load they depend on which disks the agent happens to own, so the close
 * comparison is the one at rest, when it has none.
 */
const FIGURES = {
  rss: { title: 'resident MiB', unit: MiB, loaded: 64, resting: 64 },
  heapUsed: { title: 'heap MiB', unit: MiB, loaded: 8, resting: 4 },
  external: { title: 'buffers MiB', unit: MiB, loaded: 32, resting: 16 },
  descriptors: { title: 'descriptors', unit: 1, loaded: 100, resting: 0 },
};

/** A read cache of this test's size has up to 64 files in a pool, and keeps them open also while it is empty. */
const MOST_CACHE_FILES = 64 * POOLS.length;

/** What `probe.cjs` has printed in an agent. */
export function samplesOf(agent, fromMs = 0, toMs = Infinity) {
  const samples = [...agent.stdout.matchAll(/^sample (.*)\n/gm)].map(([, json]) => JSON.parse(json));
  return samples.filter(({ timeMs }) => fromMs <= timeMs && timeMs <= toMs);
}

/** The median under load. At rest it is the least, since a sample may meet a file that is open for a moment. */
function typical(samples, figure, state) {
  const values = samples.map((sample) => sample[figure] / FIGURES[figure].unit).sort((a, b) => a - b);
  return values[state === 'resting' ? 0 : values.length >> 1];
}

/** @param stretches an early and a late list of samples, under `loaded` and under `resting` */
export function judgeGrowth(stretches) {
  return Object.entries(FIGURES).flatMap(([figure, limits]) =>
    Object.entries(stretches).map(([state, pair]) => {
      const [early, late] = pair.map((samples) => typical(samples, figure, state));
      const rise = [early, late].map((value) => Number(value?.toFixed(1))).join(' to ');
      return [late - early <= limits[state], `${limits.title}, ${state}: ${rise}, and may rise by ${limits[state]}`];
    }),
  );
}

export function judgeCacheFiles(lives) {
  const most = peak(lives, 'cacheFiles');
  return [most <= MOST_CACHE_FILES, `descriptors of the read cache: ${most}, of at most ${MOST_CACHE_FILES}`];
}

function peak(lives, figure) {
  return lives.flatMap((agent) => samplesOf(agent)).reduce((most, sample) => Math.max(most, sample[figure]), 0);
}

export function describePeaks(lives) {
  const rows = HOSTS.map((id) => {
    const own = lives.filter((agent) => agent.id === id);
    const peakOf = ([figure, { unit }]) => Math.round(peak(own, figure) / unit);
    return [id, own.length, ...Object.entries(FIGURES).map(peakOf)].map(String);
  });
  return [['peaks of', 'starts', ...Object.values(FIGURES).map(({ title }) => title)], ...rows]
    .map((cells) => cells.map((cell) => cell.padStart(14)).join(''))
    .join('\n');
}
