/** A scenario's writes, cut into ticks. The ticks are as fine as a run of a few seconds allows. */
import { UsageError } from '../../io/errors.js';
import { BLOCK_BYTES } from '../../io/files.js';
import { formatDuration } from '../../io/units.js';
import { headerBytes, SLOT_BYTES } from '../../log/record.js';
import { sum } from '../../rate/share.js';
import type { Scenario, ScenarioDisk } from './scenario.js';

/** What goes into one simulated log: one disk's writes or, in a large scenario, those of a host to one datastore. */
export interface Stream {
  readonly host: number;
  readonly datastore: number;
  readonly disks: number;
  /** By tick. */
  readonly bytes: Float64Array;
  readonly writeBytes: number;
  /** The log that a byte takes. */
  readonly expansion: number;
}

export interface Inflow {
  readonly tickSeconds: number;
  readonly stepSeconds: number;
  /** The ticks in which anything is written, and a number by which any run should long have drained. */
  readonly ticks: number;
  readonly mostTicks: number;
  readonly streams: readonly Stream[];
}

/** Each divides all the steps that are longer. */
const TICKS_SECONDS = [0.01, 0.1, 0.5, 1, 2, 5, 10, 30, 60, 120, 600, 1800, 3600, 7200, 21_600, 86_400];
const SHORTEST_STEP_SECONDS = 10;
const MOST_STEPS = 3000;
/** In ticks of one log. A host costs about as much as this many. */
const HOST_WORK = 3;
const USUAL_WORK = 300_000;
const MOST_WORK = 20_000_000;
/** With fewer, the moving average is no longer the one that agents would see. */
const LEAST_TICKS_PER_WINDOW = 10;
const GOOD_TICKS_PER_WINDOW = 60;

export function cutIntoTicks(scenario: Scenario): Inflow {
  const { destage, disks, hosts, durationSeconds } = scenario;
  const windowSeconds = Math.min(destage.windowMs, destage.maxAgeMs) / 1000;
  const byHost = groupByHost(scenario);
  const runSeconds = estimateRunSeconds(scenario, byHost);
  const workAt = (tickSeconds: number, logs: number): number => ((logs + HOST_WORK * hosts) * runSeconds) / tickSeconds;
  const longestTick = (ticksPerWindow: number): number =>
    TICKS_SECONDS.findLast((seconds) => seconds <= windowSeconds / ticksPerWindow) ?? TICKS_SECONDS[0]!;

  const isEachDisk = workAt(longestTick(GOOD_TICKS_PER_WINDOW), disks.length) <= USUAL_WORK;
  const groups = isEachDisk ? disks.map((disk) => [disk]) : byHost;
  const affordable = TICKS_SECONDS.find((seconds) => seconds >= 1 && workAt(seconds, groups.length) <= USUAL_WORK);
  const tickSeconds = Math.min(affordable ?? Infinity, longestTick(LEAST_TICKS_PER_WINDOW));
  if (workAt(tickSeconds, groups.length) > MOST_WORK) {
    throw new UsageError(
      `this is too much to simulate: ${hosts} hosts with a window of ${formatDuration(windowSeconds * 1000)}, for the ` +
        `${formatDuration(runSeconds * 1000)} that it takes to write and destage everything. ` +
        'Use a longer window, a shorter run, fewer hosts or faster datastores.',
    );
  }
  const leastStepSeconds = Math.max(SHORTEST_STEP_SECONDS, tickSeconds, runSeconds / MOST_STEPS);
  const ticks = Math.ceil(durationSeconds / tickSeconds);
  return {
    tickSeconds,
    stepSeconds: TICKS_SECONDS.find((seconds) => seconds >= leastStepSeconds) ?? TICKS_SECONDS.at(-1)!,
    ticks,
    mostTicks: (20 * runSeconds) / tickSeconds + 1000,
    streams: groups.map((group) => toStream(group, ticks, tickSeconds)).filter((stream) => stream.writeBytes > 0),
  };
}

/** The bytes that come in each tick. */
export function addUp(streams: readonly Stream[], ticks: number): Float64Array {
  return new Float64Array(ticks).map((_, tick) => sum(streams, ({ bytes }) => bytes[tick]!));
}

function groupByHost({ disks, datastores }: Scenario): ScenarioDisk[][] {
  const groups = new Map<number, ScenarioDisk[]>();
  for (const disk of disks) {
    const key = disk.host * datastores.length + disk.datastore;
    if (!groups.get(key)?.push(disk)) groups.set(key, [disk]);
  }
  return [...groups.values()];
}

/** Until the slowest policy has destaged everything. A host on its own has an equal part of `maxRate`. */
function estimateRunSeconds(scenario: Scenario, byHost: readonly ScenarioDisk[][]): number {
  const { datastores, destage, disks, durationSeconds, hosts, outages } = scenario;
  const bytesOf = (group: readonly ScenarioDisk[]): number =>
    sum(group, (disk) => disk.workload.bytesBefore(durationSeconds));
  const seconds = [
    durationSeconds,
    ...datastores.map(({ speed }, index) => bytesOf(disks.filter((disk) => disk.datastore === index)) / speed),
    ...byHost.map((group) => (bytesOf(group) * hosts) / datastores[group[0]!.datastore]!.maxRate),
    ...outages.map(({ atSeconds, forSeconds }) => (forSeconds < Infinity ? atSeconds + forSeconds : 0)),
  ];
  return seconds.reduce((a, b) => Math.max(a, b)) + Math.min(destage.windowMs, destage.maxAgeMs) / 1000;
}

function toStream(group: readonly ScenarioDisk[], ticks: number, tickSeconds: number): Stream {
  const bytes = new Float64Array(ticks);
  let [allBytes, writes, logBytes] = [0, 0, 0];
  for (const { workload } of group) {
    let written = 0;
    for (let tick = 0; tick < ticks; tick++) {
      const before = written;
      written = workload.bytesBefore(tick === ticks - 1 ? Infinity : (tick + 1) * tickSeconds);
      bytes[tick]! += written - before;
    }
    if (written === 0) continue;
    allBytes += written;
    writes += written / workload.writeBytes;
    logBytes += (written / workload.writeBytes) * recordBytes(workload.writeBytes);
  }
  const { host, datastore } = group[0]!;
  return { host, datastore, disks: group.length, bytes, writeBytes: allBytes / writes, expansion: logBytes / allBytes };
}

/** The worst case, in which no two writes share a record. Only a mean size is no multiple of a sector. */
function recordBytes(writeBytes: number): number {
  const blocks = Math.max(writeBytes / BLOCK_BYTES, 1);
  return headerBytes(1, blocks) + (writeBytes % SLOT_BYTES === 0 ? Math.ceil(blocks) : blocks) * BLOCK_BYTES;
}
