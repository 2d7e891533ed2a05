import type { PlanSettings } from '../../cluster/plan-hosts.js';
import { PLAN_INTERVAL_MS } from '../../cluster/planner.js';
import type { Config } from './config.js';

/**
 * What the plan has to keep to now.
 * @param ceilingOf gives what a schedule puts in place of a datastore's `maxRate`
 */
export function planSettingsOf(config: Config, ceilingOf: (datastore: string) => number | undefined): PlanSettings {
  const capacities = (isLocal: boolean): Record<string, number> =>
    Object.fromEntries(
      Object.entries(config.pools).flatMap(([name, it]) => (it.isLocal === isLocal ? [[name, it.capacity]] : [])),
    );
  return {
    ...config.destage,
    maxRates: Object.fromEntries(
      Object.entries(config.datastores).map(([name, it]) => [name, ceilingOf(name) ?? it.maxRate]),
    ),
    capacities: capacities(false),
    localCapacities: capacities(true),
    planMs: PLAN_INTERVAL_MS,
  };
}
