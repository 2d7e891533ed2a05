import { SPEED_EXPIRES_MS } from '../cluster/board.js';
import { entryOf } from '../cluster/messages.js';
import { PLAN_INTERVAL_MS } from '../cluster/planner.js';
import { finishesWithin, repeat } from '../util/clock.js';
import { errorMessage } from '../util/errors.js';
import type { ClusterAgent } from '../agent/agent.js';
import { PROBE_LIMIT_MS } from '../storage/space-monitor.js';
import { checkDatastore, noteDatastoreMounts } from '../storage/mounted.js';
import { keyOf } from './streams.js';
import type { Kind } from './streams.js';

const LOOK_EVERY_MS = 2000;
const PROBE_EVERY_MS = SPEED_EXPIRES_MS / 3;
const RETRY_AFTER_MS = 5 * 60_000;

/** Keeps a running agent's figures for placement up to date, and returns a function that stops that. */
export function startSurvey(agent: ClusterAgent): () => void {
  const { env, placement } = agent.host;
  placement.ceilingOf = (name) =>
    Math.min(agent.planSettings.maxRates[name]!, entryOf(agent.planner.setRates, name) ?? Infinity);
  noteDatastoreMounts(agent.host);
  const prober = new Prober(agent);
  const stops = [
    // Each in a loop of its own, so that a mount that hangs keeps one thread and holds up no other.
    ...[...placement.spaceMonitors.values()].map((gauge) => repeat(env.clock, LOOK_EVERY_MS, () => gauge.look())),
    repeat(env.clock, PLAN_INTERVAL_MS, () => countStreams(agent)),
    repeat(env.clock, PLAN_INTERVAL_MS, () => prober.step()),
  ];
  return () => stops.forEach((stop) => stop());
}

export function countStreams(agent: ClusterAgent): void {
  const { commons, placement } = agent.host;
  placement.streams.count(
    agent.ownDisks().map((disk) => disk.owned!),
    new Map([...commons].map(([pool, { cache }]) => [pool, cache.heldBytes])),
  );
}

/** Only the coordinator probes, and one thing at a time, so that probes never slow each other. */
class Prober {
  private readonly notBeforeMs = new Map<string, number>();

  constructor(private readonly agent: ClusterAgent) {}

  async step(): Promise<void> {
    const { env, placement } = this.agent.host;
    for (const kind of ['pool', 'datastore'] as const) {
      const names = placement.candidates(kind);
      // With nothing to choose between, the speed would change nothing.
      for (const name of names.length > 1 ? names : [])
        if (this.isDue(kind, name)) await finishesWithin(env.clock, PROBE_LIMIT_MS, this.probe(kind, name));
    }
  }

  private isDue(kind: Kind, name: string): boolean {
    const { election, host, isStopping } = this.agent;
    const { board, config, env, placement } = host;
    const key = keyOf(kind, name);
    if (election.ownTerm === undefined || isStopping) return false;
    if (env.clock.nowMs() < (this.notBeforeMs.get(key) ?? -Infinity)) return false;
    if ((board.speedOf(key)?.ageMs ?? Infinity) < PROBE_EVERY_MS) return false;
    if (placement.standings(kind, [name])[0]!.problem !== undefined) return false;
    if (kind === 'pool') return !config.pools[name]!.speed && !config.pools[name]!.isLocal;
    // A probe could only find a datastore faster than its ceiling by breaking that.
    return !config.datastores[name]!.speed && placement.ceilingOf(name) === Infinity;
  }

  private async probe(kind: Kind, name: string): Promise<void> {
    const { host } = this.agent;
    const { board, config, env, placement, storage } = host;
    const key = keyOf(kind, name);
    const gauge = placement.spaceMonitors.get(key)!;
    this.notBeforeMs.set(key, Infinity);
    try {
      await (kind === 'pool' ? storage.checkPool(storage.pool(name)) : checkDatastore(host, name));
      const bytesPerSecond = await gauge.probe(kind === 'pool' ? config.pools[name]!.capacity : Infinity);
      board.enterSpeed(key, bytesPerSecond);
      env.logger.debug({ [kind]: name, bytesPerSecond }, 'measured the speed');
    } catch (error) {
      env.logger.warn({ [kind]: name, cause: errorMessage(error) }, 'cannot measure the speed');
    }
    this.notBeforeMs.set(key, env.clock.nowMs() + RETRY_AFTER_MS);
  }
}
