/** When a fault strikes, whom, and for how long. */
import { sleep } from '../../src/util/clock.js';
import { ownedDisks } from '../support/insides.js';

/** These lie around the lease, the time to notice a failure, a whole takeover and the I/O timeouts. */
const SPANS_MS = [20, 700, 2500, 3200, 4500, 6000, 7000, 9000, 16_000, 35_000];
/** The storage calls at which a fault may strike. Rare calls have patterns of their own, or they would seldom be hit. */
const MOMENTS = [/./, /^write image/, /^(flush|lock|unlock) image/, /\.seg$/, /checkpoint$/, /fence$|head$/, /catalog/];

/** Mostly picks a host that owns a disk, since little happens on the others. */
export function pickHost({ hosts, random }) {
  const owners = hosts.filter((host) => ownedDisks(host.agent).length > 0);
  return random.pick(owners.length > 0 && random.chance(0.7) ? owners : hosts);
}

export function pickSpanMs({ random }) {
  return random.pick(SPANS_MS) * random.between(0.9, 1.1);
}

/** Waits for a while, or until the faults stop. */
export function lasting(site, spanMs = pickSpanMs(site)) {
  return Promise.race([sleep(site.clock, spanMs), site.healed]);
}

/** Waits for `work`, and calls `struck` if the fakes report the effect meanwhile. See `Site.noteEffect`. */
export async function watchFor(site, effect, struck, work = lasting(site)) {
  const before = site.effects.get(effect);
  await work;
  if (site.effects.get(effect) !== before) struck();
}

/** Waits until a host is in the middle of some call on storage, and gives that host. */
export async function atSomeCall(site, host = pickHost(site)) {
  const moment = site.random.pick(MOMENTS);
  let left = 1 + site.random.below(6);
  await new Promise((resolve) => {
    host.onCall = (operation, target) => moment.test(`${operation} ${target}`) && --left === 0 && resolve();
    lasting(site, 4000).then(resolve);
  });
  host.onCall = undefined;
  if (site.random.chance(0.5)) await sleep(site.clock, site.random.fraction() * 0.4);
  return host;
}
