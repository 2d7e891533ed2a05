/** Made-up results of a sizing run, with the shapes and proportions of real ones. */
import { GiB, MiB } from '../../src/util/units.js';
import { SeededRandom } from '../fakes/random.js';

const sum = (values) => values.reduce((total, value) => total + value, 0);
const addUp = (serieses) =>
  Array.from({ length: Math.max(...serieses.map(({ length }) => length)) }, (_, step) =>
    sum(serieses.map((series) => series[step] ?? 0)),
  );

/** Spreads each step's bytes evenly over the steps of a window. */
function spread(series, windowSteps) {
  return Array.from(
    { length: series.length + windowSteps - 1 },
    (_, step) => sum(series.slice(Math.max(step - windowSteps + 1, 0), step + 1)) / windowSteps,
  );
}

/** `delays` has the delayed writes of each pool size. The third size is the scenario's own. */
export function makeResults({
  name = 'office',
  steps = 720,
  stepSeconds = 60,
  hosts = 12,
  datastores = ['sata'],
  outages = [],
  delays = [5200, 310, 0, 0, 0, 0, 0],
  burstBytesPerSecond = 400 * MiB,
} = {}) {
  const random = new SeededRandom(1);
  const windowSteps = Math.ceil(steps / 8);
  const writesByHost = Array.from({ length: Math.min(hosts, 9) }, () =>
    Array.from({ length: steps }, (_, step) => {
      const isBurst = step === 0 || random.chance(0.005);
      return burstBytesPerSecond * stepSeconds * random.fraction() * (isBurst ? (step === 0 ? 0.1 : 1) : 0.001);
    }),
  );
  const incomingSeries = addUp(writesByHost);
  const shares = writesByHost.map((series) => spread(series, windowSteps));

  function outcome(destagedSeries, oldestSteps) {
    let dirtyBytes = 0;
    const dirtySeries = destagedSeries.map((bytes, step) =>
      Math.max((dirtyBytes += (incomingSeries[step] ?? 0) - bytes), 0),
    );
    const peakBytesPerSecond = Math.max(...destagedSeries) / stepSeconds;
    return {
      peakBytesPerSecond,
      deviationBytesPerSecond: peakBytesPerSecond / 7,
      maxDirtyBytes: Math.max(...dirtySeries),
      oldestDirtySeconds: oldestSteps * stepSeconds,
      delayedWrites: 0,
      destagedSeries,
      dirtySeries,
      datastores: datastores.map((name, index) => ({ name, peakBytesPerSecond: peakBytesPerSecond / (index + 1) })),
    };
  }

  const halfWindowSteps = Math.ceil(windowSteps / 2);
  const coordinated = { ...outcome(addUp(shares), windowSteps), delayedWrites: delays[2] };
  const poolBytes = 2 ** Math.ceil(Math.log2(Math.max(coordinated.maxDirtyBytes, GiB)));
  const sizing = delays.map((delayedWrites, index) => {
    const peakBytesPerSecond = coordinated.peakBytesPerSecond * ([20, 5, 1, 0.7][index] ?? 0.66);
    const optimumPeakBytesPerSecond = peakBytesPerSecond * 0.8;
    return { poolBytes: poolBytes * 2 ** (index - 2), peakBytesPerSecond, optimumPeakBytesPerSecond, delayedWrites };
  });
  return {
    scenario: {
      name,
      seed: 1,
      hosts,
      disks: hosts * 4,
      durationSeconds: steps * stepSeconds,
      poolBytes,
      windowSeconds: windowSteps * stepSeconds,
      maxAgeSeconds: 2 * windowSteps * stepSeconds,
      outages,
    },
    stepSeconds,
    tickSeconds: Math.ceil(stepSeconds / 60),
    writtenBytes: sum(incomingSeries),
    incomingSeries,
    optimumPeakBytesPerSecond: sizing[2].optimumPeakBytesPerSecond,
    policies: {
      direct: outcome(incomingSeries, 0),
      perHost: outcome(spread(incomingSeries, halfWindowSteps), halfWindowSteps),
      coordinated,
    },
    hostShares: shares.map((destagedSeries, index) => ({
      id: index < 8 ? `host${index + 1}` : 'others',
      destagedSeries,
    })),
    sizing,
    spareBytes: 96 * MiB,
    leastSpeeds: datastores.map((name) => ({ name, bytesPerSecond: 9 * MiB })),
    cautions: [],
    recommendedPoolBytes: sizing.slice(3).find(({ delayedWrites }) => delayedWrites === Math.min(...delays)).poolBytes,
  };
}

export const SAMPLES = {
  'half a day': makeResults(),
  'weeks with outages': makeResults({
    steps: 2500,
    stepSeconds: 900,
    datastores: ['sata', 'nfs-archive', 'ceph'],
    outages: [
      { what: 'Redis', atSeconds: 200_000, untilSeconds: 200_300 },
      { what: 'datastore sata', atSeconds: 800_000, untilSeconds: 900_000 },
      { what: 'host3', atSeconds: 2_200_000, untilSeconds: null },
    ],
    delays: [1_234_567, 80_000, 9000, 400, 12, 3, 3, 3, 3, 3],
  }),
  'minutes on one host': makeResults({ steps: 300, stepSeconds: 1, hosts: 1, delays: [7, 1, 0, 0, 0] }),
  'one step': makeResults({ steps: 1, stepSeconds: 1, hosts: 1 }),
};

/** Has `name` wherever the results hold text. */
export function resultsNamed(name) {
  const outages = [{ what: `datastore ${name}`, atSeconds: 600, untilSeconds: 1200 }];
  const results = makeResults({ name, steps: 60, datastores: [name, 'sata'], outages });
  results.hostShares[0].id = name;
  return results;
}
