/** When a fault strikes, whom, and for how long. */
import { sleep } from '../../src/util/clock.js';
import { ownedDisks } from '../support/insides.js';

/** Around the lease, the time to notice a failure, a whole takeover and the I/O timeouts. */
const SPANS_MS = [20, 700, 2500, 3200, 4500, 6000, 7000, 9000, 16_000, 35_000];
/** The calls at which a fault may strike. The rare ones deserve their share. */
const MOMENTS = [/./, /^write image/, /^(flush|lock|unlock) image/, /\.seg$/, /checkpoint$/, /fence$|head$/, /catalog/];

/** Mostly an owner, since little happens to the others. */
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

/** Waits until a host is in the middle of some call on storage. */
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
