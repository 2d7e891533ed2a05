import { TERM_LAPSES_MS } from '../cluster/bus.js';
import type { Bus, CoordinatorTerm } from '../cluster/bus.js';
import type { Clock } from '../util/clock.js';
import { ignore } from '../util/errors.js';

const DOWN = new Error('Redis is down');

/** The server's side of `RedisBus`, with no delays. Both pass one contract suite. */
export class SimulatedRedis {
  isUp = true;
  private place: (CoordinatorTerm & { untilMs: number }) | undefined;
  private readonly subscribers = new Map<string, Bus>();

  constructor(private readonly clock: Clock) {}

  flush(): void {
    this.place = undefined;
  }

  connect(host: string): Bus {
    const call = <T>(effect: () => T): Promise<T> => (this.isUp ? Promise.resolve(effect()) : Promise.reject(DOWN));
    const bus: Bus = {
      onMessage: ignore,
      send: (to, message) => call(() => this.subscribers.get(to)?.onMessage(message)),
      campaign: (token, knownTerm, wanted) => call(() => this.campaign(token, knownTerm, wanted)),
      resign: (token) => call(() => (this.place?.holder === token ? this.flush() : undefined)),
      close: () => void (this.subscribers.get(host) === bus && this.subscribers.delete(host)),
    };
    this.subscribers.set(host, bus);
    return bus;
  }

  private campaign(token: string, knownTerm: number, wanted: boolean): CoordinatorTerm | undefined {
    const nowMs = this.clock.nowMs();
    let place = this.place && this.place.untilMs > nowMs ? this.place : undefined;
    if (!place && !wanted) return undefined;
    if (!place || (place.holder === token && place.term < knownTerm))
      place = this.place = { holder: token, term: knownTerm + 1, untilMs: 0 };
    if (place.holder === token) place.untilMs = nowMs + TERM_LAPSES_MS;
    return { holder: place.holder, term: place.term };
  }
}
