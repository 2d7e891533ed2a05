/** Applies a scenario's outages to the simulated datastores, hosts and Redis. */
import { sum } from '../../rate/share.js';
import { clamp } from '../../util/units.js';
import type { FluidCluster } from './fluid-cluster.js';
import type { Outage, Scenario } from './scenario.js';

/** How many bytes each datastore can take in a stretch of time. */
export function outletBytes({ datastores, outages }: Scenario, fromSeconds: number, spanSeconds: number): number[] {
  const within = (seconds: number): number => clamp(seconds - fromSeconds, 0, spanSeconds);
  return datastores.map(({ speed }, datastore) => {
    const downSeconds = sum(outages, ({ part, index, atSeconds, forSeconds }) =>
      part === 'datastore' && index === datastore ? within(atSeconds + forSeconds) - within(atSeconds) : 0,
    );
    return downSeconds >= spanSeconds ? 0 : Math.floor(speed * (spanSeconds - downSeconds));
  });
}

/** Takes hosts and Redis down and brings them back. An outage begins at the start of a tick, and lasts at least one. */
export class Failures {
  private readonly waiting: Outage[];
  private running: { outage: Outage; victim: number | 'redis' }[] = [];

  constructor(
    { outages }: Scenario,
    private readonly cluster: FluidCluster,
    hasRedis: boolean,
  ) {
    this.waiting = outages.filter(({ part }) => part !== 'datastore' && (hasRedis || part !== 'redis'));
  }

  /** Returns whether anything changed. */
  advanceTo(seconds: number): boolean {
    const ended = this.running.filter(({ outage }) => outage.atSeconds + outage.forSeconds <= seconds);
    if (ended.length === 0 && !(this.waiting[0] && this.waiting[0].atSeconds <= seconds)) return false;
    const { cluster } = this;
    this.running = this.running.filter((it) => !ended.includes(it));
    for (const victim of new Set(ended.map((it) => it.victim))) {
      if (this.isDown(victim)) continue;
      if (victim === 'redis') cluster.redis.isUp = true;
      else cluster.start(victim);
    }
    while (this.waiting[0] && this.waiting[0].atSeconds <= seconds) {
      const outage = this.waiting.shift()!;
      const victim = outage.part === 'redis' ? 'redis' : outage.part === 'host' ? outage.index : cluster.leader;
      if (victim === undefined) continue;
      if (victim === 'redis') cluster.redis.isUp = false;
      else if (!this.isDown(victim)) cluster.kill(victim, seconds * 1000);
      this.running.push({ outage, victim });
    }
    return true;
  }

  private isDown(victim: number | 'redis'): boolean {
    return this.running.some((it) => it.victim === victim);
  }
}
