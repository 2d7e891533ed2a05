/** What can go wrong with one pool of several. On a site with one pool, these do nothing. See faults.js for their form. */
import { atSomeCall, lasting, pickHost, pickSpanMs } from './moments.js';

/** For a while, the calls of some hosts on a pool fail, or they hang and land afterwards. */
export async function outOfReach(site, struck, pool, isAffected, spanMs) {
  const untilMs = site.clock.nowMs() + spanMs;
  const doesHang = site.random.chance(0.5);
  const stillWorks = site.random.pick([/^$/, /^$/, /^(read|reply|list|statfs)$/]);
  const fateOf = (host, operation, target) => {
    if (!isAffected(host) || !`${target}/`.startsWith(`/${pool}/`) || stillWorks.test(operation)) return undefined;
    if (doesHang || operation !== 'reply') struck();
    return doesHang ? { delayMs: Math.max(untilMs - site.clock.nowMs(), 0) } : { error: 'EIO' };
  };
  site.say(`pool ${pool}`, `${doesHang ? 'hangs' : 'fails'} for ${site.hosts.filter(isAffected).map(({ id }) => id)}`);
  site.isPoolTroubled = true;
  site.troubles.add(fateOf);
  await lasting(site, spanMs);
  site.troubles.delete(fateOf);
}

/** The pool comes back empty, or as it was, which is stale by then. */
async function losePool(site, struck, withHost) {
  const { random } = site;
  if (site.pools.length === 1) return;
  const host = await atSomeCall(site);
  const pool = site.weakPool ?? random.pick(site.pools);
  const spanMs = pickSpanMs(site);
  const wipeAfterMs = random.pick([undefined, undefined, 0, spanMs * random.fraction()]);
  const isSilent = wipeAfterMs !== 0 || random.chance(0.5);
  let [hasHitPool, hasHitHost] = [false, false];
  const hitPool = () => (hasHitPool = true);
  const isOut = isSilent && outOfReach(site, hitPool, pool, () => true, spanMs);
  const wiping = wipeAfterMs !== undefined && lasting(site, wipeAfterMs).then(() => site.wipe(pool) && hitPool());
  if (withHost) {
    await lasting(site, random.pick([0, 0, 30, 2100, 2300]));
    hasHitHost = host.isRunning;
    host.cutPower();
  }
  await Promise.all([isOut, wiping, lasting(site, spanMs)]);
  if (hasHitPool && hasHitHost === withHost) struck();
  // The operator says that the pool is gone for good, and the agents start a new one there.
  if (wiping && !site.isOnHosts) site.remove(`/catalog/soak/pools/${pool}.json`);
  if (withHost) void host.start();
}

/** An agent whose look at a pool hung may have listed it again after the operator struck it off. */
export function strikeOffWipedPools(site) {
  for (const path of site.pools.map((pool) => `/catalog/soak/pools/${pool}.json`)) {
    const entry = site.volume.names.get(path);
    if (entry && site.wiped.has(JSON.parse(entry.bytes).content.id)) site.remove(path);
  }
}

/** The other replica carries on, so guests may have to wait but see no error. */
export const ONE_POOL = { poolLost: (site, struck) => losePool(site, struck, false) };

export const ONE_POOL_AND_HOST = { poolLostWithHost: (site, struck) => losePool(site, struck, true) };

export const SEVERAL_POOLS = {
  /** An owner that seems dead reaches one pool, and its successors another. */
  async splitReach(site, struck) {
    const { pools, random } = site;
    if (pools.length === 1 || site.isOnHosts) return;
    const owner = await atSomeCall(site);
    const spanMs = random.pick([7000, 9000, 16_000]);
    const untilMs = site.clock.nowMs() + spanMs;
    const [theirs, its] = random.chance(0.5) ? pools : pools.toReversed();
    const noHeartbeat = (host, _, target) =>
      host === owner && /hosts\/soak/.test(target) ? { delayMs: Math.max(untilMs - site.clock.nowMs(), 0) } : undefined;
    const hit = new Set();
    site.troubles.add(noHeartbeat);
    site.network.withoutRedis.add(owner);
    await Promise.all([
      outOfReach(
        site,
        () => hit.add(its),
        its,
        (host) => host !== owner,
        spanMs,
      ),
      lasting(site, random.pick([0, 2000, 3000, 4000, spanMs])).then(() =>
        outOfReach(
          site,
          () => hit.add(theirs),
          theirs,
          (host) => host === owner,
          Math.max(untilMs - site.clock.nowMs(), 0),
        ),
      ),
    ]);
    if (hit.size === 2) struck();
    site.troubles.delete(noHeartbeat);
    site.network.withoutRedis.delete(owner);
  },
  /** A pool is lost, and the backfill of a new replica lasts long enough for other faults to strike. */
  async slowBackfill(site, struck) {
    const slow = (_, __, target) => {
      if (!target.endsWith('.part')) return undefined;
      struck();
      return { delayMs: site.random.between(0, 900) };
    };
    site.troubles.add(slow);
    await Promise.all([losePool(site, () => {}, false), lasting(site, 20_000)]);
    site.troubles.delete(slow);
  },
  async copies(site, struck) {
    const { guests, random } = site;
    const [{ name: disk, durability }, copies] = [random.pick(guests), random.pick([1, 2])];
    const onDone = copies === durability.record.shared.copies ? undefined : struck;
    void pickHost(site).command({ command: 'set', disk, copies }, onDone);
  },
};
