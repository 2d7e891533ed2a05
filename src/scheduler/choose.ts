/**
 * Chooses the pools and the datastore for a new disk. Each choice is counted as a stream before anything is awaited, so
 * that disks which are created at the same time are spread out too.
 */
import type { RequestOf } from '../api/requests.js';
import type { SharedState } from '../catalog/record.js';
import { findLackOfZones } from '../placement/zones.js';
import { checkDatastore } from '../storage/mounted.js';
import { PROBE_LIMIT_MS } from '../storage/space-monitor.js';
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, UsageError } from '../util/errors.js';
import { belongsOnHosts, chooseHostPools } from './choose-hosts.js';
import type { SchedulerParts } from './parts.js';
import type { Placement } from './placement.js';
import { keyOf, type Kind } from './streams.js';

const UNCHANGED = 'Nothing was changed.';

type Copies = SharedState['copies'];

export type PoolChoice = Pick<SchedulerParts, 'config' | 'storage' | 'membership' | 'placement'>;
export type DatastoreChoice = Pick<SchedulerParts, 'env' | 'config' | 'storage' | 'images' | 'placement'>;

/** Calls `make` with one pool for each replica of the log: first those that were named, then the best of the others. */
export async function inPools(
  needs: PoolChoice & { readonly rates: { paceSoon(): void } },
  request: RequestOf<'create' | 'add'>,
  make: (pools: string[]) => Promise<string>,
): Promise<string> {
  const { placement } = needs;
  const pools = choosePools(needs, request.pools ?? (request.pool === undefined ? [] : [request.pool]), request.copies);
  for (const pool of pools) placement.placed(pool);
  const image = await withdrawingOnFailure(placement, 'pool', pools, make(pools));
  // Pacing reports to the coordinator, so the other hosts count the new disk from their next plan on.
  needs.rates.paceSoon();
  return image;
}

/** Calls `make` with the datastore that was named, or else with the best one that has a path. */
export async function inDatastore(
  needs: DatastoreChoice,
  named: string | undefined,
  make: (datastore: string) => Promise<string>,
): Promise<string> {
  const name = await chooseDatastore(needs, named);
  return withdrawingOnFailure(needs.placement, 'datastore', [name], make(name));
}

function choosePools(needs: PoolChoice, named: readonly string[], wanted: Copies | undefined): string[] {
  const { config, placement } = needs;
  const copies = wanted ?? (named.length > 1 ? 2 : config.copies);
  if (copies > 1 && belongsOnHosts(needs, named)) return chooseHostPools(needs, named);
  checkRequestedPools(needs, named, copies);
  const candidates = placement.candidates('pool');
  // A sole pool is chosen even if it seems unusable, because the attempt to use it gives the more exact error.
  const first = named[0] ?? (candidates.length === 1 ? candidates[0] : placement.ranked('pool')[0]?.name);
  if (first === undefined) throw noneUsable(needs, 'pool', 'no pool');
  if (copies === 1) return [first];
  const second = named[1] ?? placement.rankPools([first])[0];
  if (second !== undefined) return [first, second];
  throw noneUsable(needs, 'pool', `no pool outside zone ${placement.zoneOf(first)} for the second replica`);
}

/** Refuses pools that cannot hold that many replicas of one log. Fewer pools than replicas may be named. */
export function checkRequestedPools(
  { config, placement, storage }: PoolChoice,
  named: readonly string[],
  copies: Copies,
): void {
  const refuse = (cause: string, fix: string): never => {
    throw new UsageError(`${cause}. ${UNCHANGED} ${fix}.`);
  };
  const [first, second] = named;
  const local = named.map((name) => storage.pool(name)).find((pool) => pool.isLocal);
  if (named.length > 2) refuse(`${named.length} pools are named, and a log has at most 2 replicas`, 'Name one or two');
  if (first !== undefined && first === second)
    refuse(`pool ${first} is named twice`, 'Name two different pools, or name one and add --copies 2');
  if (named.length > copies) refuse('two pools are named for one replica', 'Leave out --copies 1, or one of the pools');
  if (copies === 1) return;
  if (local) {
    refuse(
      `pool ${local.name} is local, and a log's two replicas are either both in local pools or both in shared ones`,
      'Name shared pools, or that one alone',
    );
  }
  const lack = findLackOfZones(config.pools, (pool) => pool.isLocal);
  if (lack)
    refuse(
      lack,
      `Add a pool in another zone to ${config.path}, or use --copies 1. A copy on another host needs redis and a pool with local: true`,
    );
  if (second !== undefined && placement.zoneOf(first!) === placement.zoneOf(second)) {
    refuse(
      `pools ${first} and ${second} are both in zone ${placement.zoneOf(second)}, so one failure could take both`,
      'Name pools of different zones, or name one and add --copies 2',
    );
  }
}

async function chooseDatastore(needs: DatastoreChoice, named: string | undefined): Promise<string> {
  const { config, placement, storage } = needs;
  const candidates = named === undefined ? placement.candidates('datastore') : [named];
  if (candidates.length <= 1) {
    const name = candidates[0] ?? Object.keys(config.datastores)[0]!;
    if (storage.datastore(name).path === undefined)
      throw new UsageError(`datastore ${name} has no path to create an image in. Use forebay disk add.`);
    placement.placed(name, 'datastore');
    return name;
  }
  const passedOver = new Map<string, string>();
  for (const { name } of placement.ranked('datastore')) {
    placement.placed(name, 'datastore');
    try {
      await withdrawingOnFailure(placement, 'datastore', [name], checkUsable(needs, name));
      return name;
    } catch (error) {
      passedOver.set(name, errorMessage(error));
    }
  }
  throw noneUsable(needs, 'datastore', 'no datastore', passedOver);
}

async function checkUsable(needs: DatastoreChoice, datastore: string): Promise<void> {
  const checks = checkDatastore(needs, datastore).then(() => needs.placement.checkWritable(datastore, 0, 'datastore'));
  if (!(await finishesWithin(needs.env.clock, PROBE_LIMIT_MS, checks))) throw new ForebayError('it does not answer.');
}

/** If the work fails, stops counting the streams that were expected from it. */
async function withdrawingOnFailure<T>(
  placement: Placement,
  kind: Kind,
  names: readonly string[],
  work: Promise<T>,
): Promise<T> {
  try {
    return await work;
  } catch (error) {
    for (const name of names) placement.streams.withdraw(keyOf(kind, name));
    throw error;
  }
}

function noneUsable(
  { config, placement }: Pick<PoolChoice, 'config' | 'placement'>,
  kind: Kind,
  lacking: string,
  passedOver = new Map<string, string>(),
): ForebayError {
  const causes = placement.standings(kind, placement.candidates(kind)).flatMap(({ name, problem }) => {
    const cause = passedOver.get(name) ?? problem;
    return cause ? `${kind} ${name}: ${cause}` : [];
  });
  const summary = `host ${config.hostId} can use ${lacking} now. ${UNCHANGED} Repair one of these, and try again.`;
  return new ForebayError([summary, ...causes].join('\n'));
}
