import { TERM_LAPSES_MS, type Bus, type CoordinatorTerm } from '../cluster/bus.js';
import type { Clock } from '../util/clock.js';
import { ignore } from '../util/errors.js';

const DOWN = new Error('Redis is down');

/** A Redis server in memory, with no delays. Its buses and `RedisBus` pass the same contract tests. */
export class SimulatedRedis {
  isUp = true;
  private coordinator: (CoordinatorTerm & { untilMs: number }) | undefined;
  private readonly subscribers = new Map<string, Bus>();

  constructor(private readonly clock: Clock) {}

  /** Forgets all state, as a flush of Redis does. */
  flush(): void {
    this.coordinator = undefined;
  }

  connect(host: string): Bus {
    const call = <T>(effect: () => T): Promise<T> => (this.isUp ? Promise.resolve(effect()) : Promise.reject(DOWN));
    const bus: Bus = {
      onMessage: ignore,
      send: (to, message) => call(() => this.subscribers.get(to)?.onMessage(message)),
      campaign: (token, knownTerm, wanted) => call(() => this.campaign(token, knownTerm, wanted)),
      resign: (token) => call(() => (this.coordinator?.holder === token ? this.flush() : undefined)),
      close: () => void (this.subscribers.get(host) === bus && this.subscribers.delete(host)),
    };
    this.subscribers.set(host, bus);
    return bus;
  }

  private campaign(token: string, knownTerm: number, wanted: boolean): CoordinatorTerm | undefined {
    const nowMs = this.clock.nowMs();
    let coordinator = this.coordinator && this.coordinator.untilMs > nowMs ? this.coordinator : undefined;
    if (!coordinator && !wanted) return undefined;
    if (!coordinator || (coordinator.holder === token && coordinator.term < knownTerm))
      coordinator = this.coordinator = { holder: token, term: knownTerm + 1, untilMs: 0 };
    if (coordinator.holder === token) coordinator.untilMs = nowMs + TERM_LAPSES_MS;
    return { holder: coordinator.holder, term: coordinator.term };
  }
}
