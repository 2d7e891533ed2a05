/** Keeps the figures that placement ranks by up to date: free space, streams and measured speeds. */
import { SPEED_EXPIRES_MS } from '../cluster/board.js';
import { PLAN_INTERVAL_MS } from '../cluster/planner.js';
import { checkDatastore, noteDatastoreMounts } from '../storage/mounted.js';
import { PROBE_LIMIT_MS } from '../storage/space-monitor.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ignoreUnlessBug } from '../util/errors.js';
import type { TaskGroup } from '../util/task.js';
import type { SchedulerParts } from './parts.js';
import { keyOf, type Kind } from './streams.js';

const MEASURE_SPACE_EVERY_MS = 2000;
const PROBE_EVERY_MS = SPEED_EXPIRES_MS / 3;
const RETRY_PROBE_AFTER_MS = 5 * 60_000;

type StreamSources = Pick<SchedulerParts, 'placement' | 'disks' | 'engine'>;

interface SurveyNeeds extends Pick<
  SchedulerParts,
  'env' | 'config' | 'storage' | 'images' | 'membership' | 'election' | 'placement' | 'disks' | 'engine'
> {
  readonly rates: { ceilingOf(datastore: string): number };
}

export function addSurveyTasks(needs: SurveyNeeds, tasks: TaskGroup): void {
  const { placement } = needs;
  placement.ceilingOf = (name) => needs.rates.ceilingOf(name);
  noteDatastoreMounts(needs);
  const prober = new SpeedProber(needs);
  // Each mount has a task of its own, so that one that hangs takes up one thread and delays no other.
  for (const monitor of placement.spaceMonitors.values())
    tasks.repeat('measure free space', MEASURE_SPACE_EVERY_MS, () => monitor.look());
  for (const { space } of needs.storage.heldPools.values())
    tasks.repeat('measure the replicas in a pool', MEASURE_SPACE_EVERY_MS, () => space.look().catch(ignoreUnlessBug));
  tasks.repeat('count the streams', PLAN_INTERVAL_MS, () => countStreams(needs));
  tasks.repeat('measure the speed of storage', PLAN_INTERVAL_MS, () => prober.step());
}

/** Tells placement how this host's open disks use each pool and datastore now. */
export function countStreams({ disks, engine, placement }: StreamSources): void {
  placement.streams.count(
    disks.owned().map(({ owned }) => owned!.control),
    engine.cacheBytes(),
  );
}

/** Measures speeds with test writes. Only the coordinator probes, one at a time, so that none slows another. */
class SpeedProber {
  private readonly notBeforeMs = new Map<string, number>();

  constructor(private readonly needs: SurveyNeeds) {}

  async step(): Promise<void> {
    const { env, placement } = this.needs;
    for (const kind of ['pool', 'datastore'] as const) {
      const names = placement.candidates(kind);
      // With nothing to choose between, the speed would change nothing.
      for (const name of names.length > 1 ? names : [])
        if (this.isDue(kind, name)) await finishesWithin(env.clock, PROBE_LIMIT_MS, this.probe(kind, name));
    }
  }

  private isDue(kind: Kind, name: string): boolean {
    const { config, disks, election, env, membership, placement } = this.needs;
    const key = keyOf(kind, name);
    if (election.ownTerm === undefined || disks.isStopping) return false;
    if (env.clock.nowMs() < (this.notBeforeMs.get(key) ?? -Infinity)) return false;
    if ((membership.board.speedOf(key)?.ageMs ?? Infinity) < PROBE_EVERY_MS) return false;
    if (placement.standings(kind, [name])[0]!.problem !== undefined) return false;
    if (kind === 'pool') return !config.pools[name]!.speed && !config.pools[name]!.isLocal;
    // A probe writes as fast as it can, so it would break a limit on the datastore's rate.
    return !config.datastores[name]!.speed && placement.ceilingOf(name) === Infinity;
  }

  private async probe(kind: Kind, name: string): Promise<void> {
    const { config, env, membership, placement, storage } = this.needs;
    const key = keyOf(kind, name);
    const monitor = placement.spaceMonitors.get(key)!;
    // A probe that hangs outlives its step. No second one is started on the same storage until it has ended.
    this.notBeforeMs.set(key, Infinity);
    try {
      await (kind === 'pool' ? storage.checkPool(storage.pool(name)) : checkDatastore(this.needs, name));
      const bytesPerSecond = await monitor.probe(kind === 'pool' ? config.pools[name]!.capacity : Infinity);
      membership.board.enterSpeed(key, bytesPerSecond);
      env.logger.debug({ [kind]: name, bytesPerSecond }, 'measured the speed');
    } catch (error) {
      env.logger.warn({ [kind]: name, cause: errorMessage(error) }, 'cannot measure the speed');
    }
    this.notBeforeMs.set(key, env.clock.nowMs() + RETRY_PROBE_AFTER_MS);
  }
}
