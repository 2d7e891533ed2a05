/** Settings that an agent accepts, but that do not do what they seem to. */

export const ZONE_OF_LOCAL_POOL =
  'a local pool is in the zone of its host. Remove this key, and give each host its zone with the top-level key zone or --zone.';

/** Configurations from before copies on other hosts may have this mistake, so it is refused only where two copies rely on it. */
export function findIgnoredZones(pools: Readonly<Record<string, { isLocal: boolean; zone?: string }>>): string[] {
  return Object.entries(pools).flatMap(([name, { isLocal, zone }]) =>
    isLocal && zone !== undefined ? `pools.${name}.zone has no effect, because ${ZONE_OF_LOCAL_POOL}` : [],
  );
}
