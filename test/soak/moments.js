/** When a fault strikes, whom, and for how long. */
import { sleep } from '../../src/util/clock.js';
import { insidesOf, ownedDisk, ownedDisks } from '../support/insides.js';
import { isCommitChanging, isCommitted } from './journal.js';

/** These lie around the lease, the time to notice a failure, a whole takeover and the I/O timeouts. */
const SPANS_MS = [20, 700, 2500, 3200, 4500, 6000, 7000, 9000, 16_000, 35_000];
/** The storage calls at which a fault may strike. Rare calls have patterns of their own, or they would seldom be hit. */
const MOMENTS = [/./, /^write image/, /^(flush|lock|unlock) image/, /\.seg$/, /checkpoint$/, /fence$|head$/, /catalog/];

/**
 * The parts of a batch at which a fault may strike. Each has the calls of the disk's owner that count, how many of them may
 * come before the fault, and the state that the disk must be in.
 */
const BATCH_MOMENTS = {
  start: [/^write .*issued$/, 1, () => true],
  journal: [/./, 25, ({ batchEnd, journal }) => batchEnd && journal.isSettled],
  commit: [
    /^(write|flush) image/,
    2,
    ({ batchEnd, journal, hasCommit }) => batchEnd && !journal.isSettled && !hasCommit,
  ],
  unsyncedCommit: [/^flush image/, 2, ({ medium }) => medium && isCommitChanging(medium)],
  image: [/image$/, 20, ({ batchEnd, journal, hasCommit }) => batchEnd && (hasCommit || !journal.isAvailable)],
  checkpoint: [/^write .*checkpoint$/, 1, ({ batchEnd }) => batchEnd],
  retirement: [/image$|catalog/, 5, ({ batchEnd, journal }) => !batchEnd && !journal.isSettled && !journal.isUnread],
  inherited: [/image$|checkpoint$/, 25, ({ journal, isInherited }) => isInherited && !journal.isSettled],
};
const OWN_BATCH_MOMENTS = ['journal', 'commit', 'image', 'image', 'checkpoint', 'retirement'];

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
export async function atSomeCall(site) {
  const batch = site.isCoalescing && site.random.chance(0.3) && (await inBatch(site));
  if (batch) return batch.host;
  const host = pickHost(site);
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

/**
 * Has a guest commit many times, and waits until its disk's owner is in some part of a batch. Gives the guest and that host,
 * or nothing if no batch came that far.
 */
export async function inBatch(site, moment = site.random.pick(OWN_BATCH_MOMENTS)) {
  const { random } = site;
  const [calls, mostCalls, isDue] = BATCH_MOMENTS[moment];
  let left = 1 + random.below(mostCalls);
  let onFound;
  const finding = new Promise((resolve) => (onFound = resolve));
  const watch = (host, operation, target) => {
    if (operation === 'reply' || !calls.test(`${operation} ${target}`)) return;
    for (const guest of site.guests) {
      const owned = ownedDisk(host.agent, guest.name);
      if (owned && isDue(stateOfBatch(site, guest, owned)) && --left === 0) onFound({ guest, host });
    }
  };
  site.troubles.add(watch);
  let found;
  for (let tries = 0; tries < 3 && !found; tries++) {
    if (moment !== 'inherited') provokeBatch(site);
    await new Promise((resolve) => {
      finding.then((it) => resolve((found = it)));
      lasting(site, 3000).then(resolve);
    });
  }
  site.troubles.delete(watch);
  if (found) site.say(found.host.id, `is at this part of a batch of ${found.guest.name}: ${moment}`);
  return found;
}

/** A drain takes the whole backlog in one batch, where the usual pace takes several, or none if they would be too small. */
function provokeBatch(site) {
  const { clock, guests, random } = site;
  const guest = random.pick(guests);
  guest.commitOften();
  if (random.chance(0.6))
    clock.after(random.pick([50, 300]), () => pickHost(site).command({ command: 'drain', disk: guest.name }));
}

function stateOfBatch({ images }, { durability }, owned) {
  const { batchEnd, journal, record } = insidesOf(owned);
  const path = durability.record.journal;
  const { medium } = images.get(path) ?? {};
  return { batchEnd, journal, medium, hasCommit: medium && isCommitted(medium), isInherited: path === record.journal };
}
