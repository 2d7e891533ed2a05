/** A zone is a set of pools that one failure can take together. A pool with no `zone` setting is a zone of its own. */

/** Says why no log could have two replicas in these pools, if that is so. */
export function findLackOfZones<Pool extends { zone?: string }>(
  pools: Readonly<Record<string, Pool>>,
  isLocal: (pool: Pool) => unknown = () => false,
): string | undefined {
  const shared = Object.entries(pools).filter(([, pool]) => !isLocal(pool));
  const zones = [...new Set(shared.map(([name, { zone }]) => zone ?? name))];
  if (zones.length > 1) return undefined;
  const names = shared.map(([name]) => name).join(', ');
  const found = zones.length === 0 ? 'there is none' : `there is only zone ${zones[0]}, with ${names}`;
  return `two copies need shared pools in two zones, and ${found}`;
}
