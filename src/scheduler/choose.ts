/** Where a new disk goes. A choice is counted before anything is awaited, so that commands that overlap spread too. */
import { finishesWithin } from '../util/clock.js';
import { errorMessage, ForebayError, UsageError } from '../util/errors.js';
import type { ClusterAgent } from '../agent/agent.js';
import type { Host } from '../host/host.js';
import type { RequestOf } from '../api/requests.js';
import { PROBE_LIMIT_MS } from '../storage/space-monitor.js';
import { checkDatastore } from '../storage/mounted.js';
import { findLackOfZones } from '../agent/config/placement-settings.js';
import type { Copies } from '../agent/config/placement-settings.js';
import { keyOf } from './streams.js';
import type { Kind } from './streams.js';

const UNCHANGED = 'Nothing was changed.';

/** Makes a disk with one pool for each copy: those that were named, and then the best of the others. */
export async function inPools(
  agent: ClusterAgent,
  request: RequestOf<'create' | 'add'>,
  make: (pools: string[]) => Promise<string>,
): Promise<string> {
  const pools = choosePools(
    agent.host,
    request.pools ?? (request.pool === undefined ? [] : [request.pool]),
    request.copies,
  );
  for (const pool of pools) agent.host.placement.placed(pool);
  const image = await withdrawingOnFailure(agent.host, 'pool', pools, make(pools));
  // So that the other hosts count it from their next plan on.
  agent.paceSoon();
  return image;
}

/** Makes a disk in the datastore that was named, or else in the best that has a path. */
export async function inDatastore(
  host: Host,
  named: string | undefined,
  make: (datastore: string) => Promise<string>,
): Promise<string> {
  const name = await chooseDatastore(host, named);
  return withdrawingOnFailure(host, 'datastore', [name], make(name));
}

function choosePools(host: Host, named: readonly string[], wanted: Copies | undefined): string[] {
  const { config, placement } = host;
  const copies = wanted ?? (named.length > 1 ? 2 : config.copies);
  checkRequestedPools(host, named, copies);
  const candidates = placement.candidates('pool');
  // The only pool is as good as named: if it cannot be used, trying says why.
  const first = named[0] ?? (candidates.length === 1 ? candidates[0] : placement.ranked('pool')[0]?.name);
  if (first === undefined) throw noneUsable(host, 'pool', 'no pool');
  if (copies === 1) return [first];
  const second = named[1] ?? placement.rankPools([first])[0];
  if (second !== undefined) return [first, second];
  throw noneUsable(host, 'pool', `no pool outside zone ${placement.zoneOf(first)} for the second copy`);
}

export function checkRequestedPools(
  { config, placement, storage }: Host,
  named: readonly string[],
  copies: Copies,
): void {
  const refuse = (cause: string, fix: string): never => {
    throw new UsageError(`${cause}. ${UNCHANGED} ${fix}.`);
  };
  const [first, second] = named;
  const local = named.map((name) => storage.pool(name)).find((pool) => pool.isLocal);
  if (named.length > 2) refuse(`${named.length} pools are named, and a log has at most 2 copies`, 'Name one or two');
  if (first !== undefined && first === second)
    refuse(`pool ${first} is named twice`, 'Name two different pools, or name one and add --copies 2');
  if (named.length > copies) refuse('two pools are named for one copy', 'Leave out --copies 1, or one of the pools');
  if (copies === 1) return;
  if (local) {
    refuse(
      `pool ${local.name} is local, so no other host could read a copy there`,
      'Name shared pools, or that one alone with --copies 1',
    );
  }
  const lack = findLackOfZones(config.pools, (pool) => pool.isLocal);
  if (lack) refuse(lack, `Add a pool in another zone to ${config.path}, or use --copies 1`);
  if (second !== undefined && placement.zoneOf(first!) === placement.zoneOf(second)) {
    refuse(
      `pools ${first} and ${second} are both in zone ${placement.zoneOf(second)}, so one failure could take both copies`,
      'Name pools of different zones, or name one and add --copies 2',
    );
  }
}

async function chooseDatastore(host: Host, named: string | undefined): Promise<string> {
  const { config, placement, storage } = host;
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
      await withdrawingOnFailure(host, 'datastore', [name], checkUsable(host, name));
      return name;
    } catch (error) {
      passedOver.set(name, errorMessage(error));
    }
  }
  throw noneUsable(host, 'datastore', 'no datastore', passedOver);
}

async function checkUsable(host: Host, datastore: string): Promise<void> {
  const gauge = host.placement.spaceMonitors.get(keyOf('datastore', datastore))!;
  const checks = checkDatastore(host, datastore).then(() => gauge.checkWritable());
  if (!(await finishesWithin(host.env.clock, PROBE_LIMIT_MS, checks))) throw new ForebayError('it does not answer.');
}

async function withdrawingOnFailure<T>(host: Host, kind: Kind, names: readonly string[], work: Promise<T>): Promise<T> {
  try {
    return await work;
  } catch (error) {
    for (const name of names) host.placement.streams.withdraw(keyOf(kind, name));
    throw error;
  }
}

function noneUsable(
  { id, placement }: Host,
  kind: Kind,
  lacking: string,
  found = new Map<string, string>(),
): ForebayError {
  const causes = placement.standings(kind, placement.candidates(kind)).flatMap(({ name, problem }) => {
    const cause = found.get(name) ?? problem;
    return cause ? `${kind} ${name}: ${cause}` : [];
  });
  const summary = `host ${id} can use ${lacking} now. ${UNCHANGED} Repair one of these, and try again.`;
  return new ForebayError([summary, ...causes].join('\n'));
}
