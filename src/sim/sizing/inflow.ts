/**
 * Cuts a scenario's writes into ticks. The ticks are as short as they can be if the simulation is to take a few
 * seconds.
 */
import { BLOCK_BYTES } from '../../io/files.js';
import { headerBytes, SLOT_BYTES } from '../../log/record.js';
import { sum } from '../../rate/share.js';
import { UsageError } from '../../util/errors.js';
import { formatDuration } from '../../util/units.js';
import { highest } from './results.js';
import type { Scenario, ScenarioDisk } from './scenario.js';

/** What goes into one simulated log: one disk's writes or, in a large scenario, those of a host to one datastore. */
export interface Stream {
  readonly host: number;
  readonly datastore: number;
  readonly disks: number;
  /** By tick. */
  readonly bytes: Float64Array;
  readonly allBytes: number;
  readonly writeBytes: number;
  /** The bytes of log that one written byte takes. */
  readonly expansion: number;
}

export interface Inflow {
  readonly tickSeconds: number;
  /** Results are reported in steps, each of one or more ticks. */
  readonly stepSeconds: number;
  /** How many ticks the guests write for. */
  readonly ticks: number;
  /** A run that has not drained after this many ticks never will. */
  readonly mostTicks: number;
  readonly streams: readonly Stream[];
  /** All streams together, by tick. */
  readonly bytes: Float64Array;
}

const TICKS_SECONDS = [0.1, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 86_400];
const SHORTEST_STEP_SECONDS = 10;
/**
 * The cost of a run is counted in busy ticks of one log. A host costs as much as three logs, and an idle tick far less.
 */
const HOST_WORK = 3;
const IDLE_WORK = 1 / 30;
const USUAL_WORK = 300_000;
const MOST_WORK = 3_000_000;
/** With fewer ticks in a window, the moving average would differ from the one that real agents see. */
const LEAST_TICKS_PER_WINDOW = 5;
const GOOD_TICKS_PER_WINDOW = 60;
const MOST_PROBES = 1_000_000;

export function cutIntoTicks(scenario: Scenario): Inflow {
  const { destage, disks, hosts, durationSeconds } = scenario;
  const windowSeconds = Math.min(destage.windowMs, destage.maxAgeMs) / 1000;
  const byHost = groupByHost(scenario);
  const runSeconds = estimateRunSeconds(scenario, byHost);
  const busySeconds = runSeconds - estimateIdleSeconds(scenario) * (1 - IDLE_WORK);
  const workAt = (tickSeconds: number, logs: number): number =>
    ((logs + HOST_WORK * hosts) * busySeconds) / tickSeconds;
  const longestTick = (ticksPerWindow: number): number =>
    TICKS_SECONDS.findLast((seconds) => seconds <= windowSeconds / ticksPerWindow) ?? TICKS_SECONDS[0]!;

  const isEachDisk = workAt(longestTick(GOOD_TICKS_PER_WINDOW), disks.length) <= USUAL_WORK;
  const groups = isEachDisk ? disks.map((disk) => [disk]) : byHost;
  const affordable = TICKS_SECONDS.find((seconds) => seconds >= 1 && workAt(seconds, groups.length) <= USUAL_WORK);
  const tickSeconds = Math.min(affordable ?? Infinity, longestTick(LEAST_TICKS_PER_WINDOW));
  if (workAt(tickSeconds, groups.length) > MOST_WORK) {
    throw new UsageError(
      `this is too much to simulate: it takes ${formatDuration(runSeconds * 1000)} to write and destage everything, ` +
        `with a window of ${formatDuration(windowSeconds * 1000)}. ` +
        'Use a longer window, a shorter run, fewer hosts or faster datastores.',
    );
  }
  const ticks = Math.ceil(durationSeconds / tickSeconds);
  const streams = groups.map((group) => toStream(group, ticks, tickSeconds)).filter((stream) => stream.allBytes > 0);
  return {
    tickSeconds,
    stepSeconds: Math.max(SHORTEST_STEP_SECONDS, tickSeconds),
    ticks,
    mostTicks: (10 * runSeconds) / tickSeconds + 1000,
    streams,
    bytes: addUp(streams, ticks),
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

/**
 * Estimates how long the slowest policy takes to destage everything. A host on its own has an equal part of `maxRate`.
 */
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
  return highest(seconds) + Math.min(destage.windowMs, destage.maxAgeMs) / 1000;
}

/**
 * Estimates for how much of the run nothing is dirty, because nothing has been written for longer than the maximum age.
 */
function estimateIdleSeconds({ destage, disks, durationSeconds }: Scenario): number {
  const spanSeconds = Math.max(destage.maxAgeMs / 1000, (durationSeconds * disks.length) / MOST_PROBES);
  let idleSeconds = 0;
  for (let at = 2 * spanSeconds; at <= durationSeconds; at += spanSeconds) {
    if (disks.every(({ workload }) => workload.bytesBefore(at) === workload.bytesBefore(at - 2 * spanSeconds)))
      idleSeconds += spanSeconds;
  }
  return idleSeconds;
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
  return {
    host,
    datastore,
    disks: group.length,
    bytes,
    allBytes,
    writeBytes: allBytes / writes,
    expansion: logBytes / allBytes,
  };
}

/**
 * The log that one write takes at worst, when no two writes share a record. A size that is not a multiple of a sector
 * is a mean of many writes, so it is not rounded up to whole blocks.
 */
function recordBytes(writeBytes: number): number {
  const blocks = Math.max(writeBytes / BLOCK_BYTES, 1);
  return headerBytes(1, blocks) + (writeBytes % SLOT_BYTES === 0 ? Math.ceil(blocks) : blocks) * BLOCK_BYTES;
}
