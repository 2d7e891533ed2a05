/** One seed of the fault simulation: guests work through a spell of faults, and then everything must drain. */
import { sleep } from '../../src/util/clock.js';
import { backoffMs } from '../../src/util/retry.js';
import { KiB } from '../../src/util/units.js';
import { checkNoJournalIsLeft, discardInBatch, HOST_IN_BATCH, IN_BATCH, KILL_IN_BATCH } from './batches.js';
import { BUGS } from './bugs.js';
import { HARMFUL, HARMLESS, HOST_FAULTS, SLOWING } from './faults.js';
import { isJournal } from './journal.js';
import { MISTAKES, UPGRADE } from './mistakes.js';
import { inBatch } from './moments.js';
import { areMovesOver, checkNoImageIsLeft, DELEGATION, MOVES } from './moves.js';
import { Operator } from './operator.js';
import { areStaleFreed, PEER_COMMANDS, PEER_FAULTS, PEER_HICCUPS, restartEvacuatedHosts } from './peers.js';
import { ONE_POOL, ONE_POOL_AND_HOST, SEVERAL_POOLS, strikeOffWipedPools } from './pools.js';
import { Site } from './site.js';

const GENTLE = { ...HARMLESS, ...SLOWING, ...MOVES, ...UPGRADE };
const HARSH = { ...GENTLE, ...HARMFUL, ...DELEGATION, ...BUGS };
const WITH_ONE_POOL = { ...ONE_POOL, ...ONE_POOL_AND_HOST };
const WITH_POOLS = { ...WITH_ONE_POOL, ...SEVERAL_POOLS };
const { copies, slowBackfill } = SEVERAL_POOLS;
const WITH_PEERS = { ...PEER_HICCUPS, ...PEER_COMMANDS, ...PEER_FAULTS, ...WITH_ONE_POOL, copies, slowBackfill };
export const FAULTS = { ...HARSH, ...WITH_POOLS, ...WITH_PEERS, ...MISTAKES, ...IN_BATCH };
/** A rebuild is promised only with the pools and images whole, so mistakes come without faults of storage. */
const WITH_MISTAKES = {
  faults: { ...GENTLE, kill: HOST_FAULTS.kill, stop: HOST_FAULTS.stop },
  favoured: MISTAKES,
  inBatches: KILL_IN_BATCH,
  isHarsh: true,
};
/** Bugs strike one of two disks, and the other must notice as little as it does of a harmless fault. */
const WITH_BUGS_IN_ONE_DISK = { faults: HARMLESS, favoured: BUGS, hasBystander: true };
/**
 * Each seed picks one severity. Half of its kinds of fault come from `favoured`, where there is such a list. A seed that
 * coalesces gets some more from `inBatches`. Unless the severity `isHarsh`, no request may fail.
 */
const SEVERITIES = {
  onePool: [
    { faults: HARMLESS },
    { faults: GENTLE },
    ...Array(10).fill({
      faults: HARSH,
      favoured: { ...HARMFUL, ...DELEGATION, ...BUGS },
      inBatches: IN_BATCH,
      isHarsh: true,
    }),
    ...Array(2).fill(WITH_MISTAKES),
    WITH_BUGS_IN_ONE_DISK,
  ],
  replicated: [
    { faults: HARMLESS },
    { faults: GENTLE, favoured: ONE_POOL, hasWeakPool: true },
    ...Array(2).fill({
      faults: { ...GENTLE, ...HOST_FAULTS },
      favoured: WITH_ONE_POOL,
      inBatches: HOST_IN_BATCH,
      hasWeakPool: true,
      isHarsh: true,
    }),
    ...Array(7).fill({ faults: { ...HARSH, ...WITH_POOLS }, favoured: WITH_POOLS, inBatches: IN_BATCH, isHarsh: true }),
    ...Array(2).fill(WITH_MISTAKES),
    WITH_BUGS_IN_ONE_DISK,
  ],
  onHosts: [
    { faults: HARMLESS },
    { faults: GENTLE, favoured: ONE_POOL, hasWeakPool: true },
    { faults: GENTLE, favoured: { ...PEER_HICCUPS, ...PEER_COMMANDS, copies } },
    ...Array(4).fill({ faults: WITH_PEERS, inBatches: HOST_IN_BATCH, isHarsh: true }),
    ...Array(7).fill({ faults: { ...HARSH, ...WITH_PEERS }, favoured: WITH_PEERS, inBatches: IN_BATCH, isHarsh: true }),
    WITH_MISTAKES,
    WITH_BUGS_IN_ONE_DISK,
  ],
};
/** An agent that failed to open a disk waits two minutes before it adopts that disk unasked. */
const RECOVERY_LIMIT_MS = 200_000;
/** A guest's first request waits for a takeover of a disk that has no owner yet, or for its owner's address. */
const LONGEST_WAIT_MS = 5000;

/**
 * Runs one seed, and fails with the promise that was broken. Gives how often each thing happened.
 * @param onEvent is told all that happens
 * @param focus fixes some of what the seed would choose: `only` these kinds of fault, the `layout`, `poolCount`, `guestCount`, whether
 *   the disks belong to one VM (`isOneVm`), the longest pauses of the guests (`pausesMs`), the operator's `actions`,
 *   and the `order` of destaging
 */
export async function runSeed(seed, onEvent, focus = {}) {
  const unknown = focus.only?.find((kind) => !Object.hasOwn(FAULTS, kind));
  if (unknown) throw new Error(`no fault is named ${unknown}. These are: ${Object.keys(FAULTS).join(', ')}`);
  const site = new Site(seed, onEvent, focus.poolCount, focus.layout ?? (seed % 4 === 0 ? 'hosts' : 'shared'));
  // A real agent would end on this.
  const crash = (error) => site.fail(error?.stack ?? String(error));
  const others = process.rawListeners('unhandledRejection');
  process.removeAllListeners('unhandledRejection').on('unhandledRejection', crash);
  try {
    return await site.clock.run(Promise.race([play(site, focus), site.failed]));
  } finally {
    process.off('unhandledRejection', crash);
    for (const listener of others) process.on('unhandledRejection', listener);
  }
}

async function play(site, focus) {
  const { clock, random } = site;
  const { only } = focus;
  const {
    faults,
    favoured = faults,
    hasBystander,
    hasWeakPool,
    inBatches,
    isHarsh,
  } = only
    ? { faults: Object.fromEntries(only.map((kind) => [kind, FAULTS[kind]])), isHarsh: true }
    : random.pick(SEVERITIES[site.isOnHosts ? 'onHosts' : site.pools.length > 1 ? 'replicated' : 'onePool']);
  // Each seed has only some kinds of fault, so that those strike often and together.
  const kinds = Array.from({ length: 2 + random.below(7) }, (_, at) =>
    random.pick(Object.keys(at % 2 ? faults : favoured)),
  );
  if (faults !== HARMLESS && !only && random.chance(0.4)) kinds.push(...Array(2).fill(random.pick(Object.keys(MOVES))));
  // A helper can be late only where an owner is busy, which is rare enough that those seeds should try for it too.
  if (!only && faults.lateHelper && kinds.includes('busyOwner')) kinds.push('lateHelper');
  site.config.balance.isAutomatic = faults !== HARMLESS && random.chance(0.2);
  site.startsAtLevel1 = random.chance(kinds.includes('upgrade') ? 0.8 : 0.1);
  // At level 1 a log in a local pool has one copy, so its guest would notice a weak pool.
  if (site.isOnHosts && (hasWeakPool || !kinds.includes('upgrade'))) site.startsAtLevel1 = false;
  if (site.isOnHosts && site.startsAtLevel1) kinds.push('upgrade', 'copies');
  site.copyStepBytes = random.pick([8, 24, 64]) * KiB;
  if (hasWeakPool) site.weakPool = random.pick(site.pools.slice(0, 2));
  if (site.pools.length === 3 && random.chance(0.3)) shareZone(site);
  if (focus.order || only?.some((kind) => kind in IN_BATCH)) site.config.destage.order = focus.order ?? 'coalesce';
  // A disk with snapshots delegates no rounds, so a late helper needs a seed without an operator.
  const hasOperator = focus.actions || (!hasBystander && !kinds.includes('lateHelper') && random.chance(0.4));
  const operator = hasOperator ? new Operator(site, focus.actions) : undefined;
  // The stated limit: a snapshot's first save makes a dozen calls, and counts as one.
  if (operator && !isHarsh) site.config.ioTimeoutMs = Math.max(site.config.ioTimeoutMs, 8000);
  const guestCount = focus.guestCount ?? (hasBystander ? 2 : random.pick(operator ? [1, 2] : [1, 1, 2]));
  site.isOneVm = focus.isOneVm ?? (guestCount === 2 && !hasBystander && random.chance(0.35));
  for (let left = guestCount; left > 0; left--) {
    const patienceMs = isHarsh ? random.pick([1500, 5000, 40_000]) : Infinity;
    await site.addGuest({ isLocal: random.chance(0.7), patienceMs });
  }
  if (hasBystander) site.onlyGuestWithBugs = site.guests[0];
  if (site.isOnHosts) site.count('seedsOnHosts');
  if (site.isCoalescing) site.count('coalescingSeeds');
  if (site.isCoalescing && inBatches)
    for (let left = 3 + random.below(3); left > 0; left--) kinds.push(random.pick(Object.keys(inBatches)));
  site.say('the site', `has ${kinds.join(', ')}`, site.config);
  let heal;
  site.healed = new Promise((resolve) => (heal = resolve));
  await Promise.all(site.hosts.map((host) => host.start()));

  let isOver = false;
  const working = site.guests.flatMap((guest) =>
    Array.from({ length: 1 + random.below(3) }, () => guest.work(() => isOver, focus.pausesMs)),
  );
  working.push(...site.guests.map((guest) => guest.workAsDatabase(() => isOver)));
  void operator?.work(() => isOver);
  const stopWatching = faults === HARMLESS ? every(clock, 250, () => checkAges(site)) : undefined;
  const { tried, struck } = await strike(site, kinds, heal);
  isOver = true;
  const stopRebooting = every(clock, 5000, () => site.guests.forEach((it) => isBeyondHelp(site, it) && it.reboot()));
  await within(site, 'the guests to be answered', Promise.all(working));
  stopRebooting();
  stopWatching?.();
  if (!isHarsh) checkUndisturbed(site, faults === HARMLESS);
  const whole = await checkRecovery(site);
  site.checks.checkHalted();
  await operator?.checkEnd(whole, (what, isDone) => until(site, what, isDone));
  const changes = site.guests.reduce((sum, { model }) => sum + model.changes.length, 0);
  const lostDisks = site.guests.filter(({ durability }) => durability.isLost).length;
  if (site.removedJournals.size > 0 || [...site.images.keys()].some(isJournal))
    await within(site, 'the journals to be removed', endJournals(site, whole));
  const counts = {
    ...site.counts,
    consistencyGroups: Number(site.isOneVm),
    changes,
    lostDisks,
    epochs: [...site.checks.epochs.values()].reduce((sum, epoch) => sum + epoch, 0),
  };
  return { tried, struck, counts };
}

/** Puts the third pool in the zone of one of the others. */
function shareZone({ config, hosts, isOnHosts, random }) {
  if (isOnHosts) hosts[2].zone = random.pick(hosts.slice(0, 2)).zone = 'rack';
  else config.pools.ssd3.zone = random.pick(['ssd', 'ssd2']);
}

/** Lets faults loose at random moments. Gives how often each kind was tried, and how often it struck. */
async function strike(site, kinds, heal) {
  const { clock, random } = site;
  const [tried, struck] = [{}, {}];
  const striking = [];
  for (const untilMs = random.between(10_000, 30_000); clock.nowMs() < untilMs;) {
    await sleep(clock, random.between(0, random.pick([100, 2000, 7000])));
    const kind = random.pick(kinds);
    tried[kind] = (tried[kind] ?? 0) + 1;
    site.say('fault:', kind);
    let hasStruck = false;
    const onStruck = () => {
      if (!hasStruck) struck[kind] = (struck[kind] ?? 0) + 1;
      hasStruck = true;
    };
    const begin = () => FAULTS[kind](site, onStruck);
    const waitsForBatch = site.isCoalescing && kind in GENTLE && random.chance(kind in HARMLESS ? 0.1 : 0.4);
    striking.push(waitsForBatch ? inBatch(site).then(begin) : begin());
  }
  await sleep(clock, random.pick([100, 4000]));
  site.say('the faults', 'stop');
  heal();
  await Promise.all(striking);
  for (const host of site.hosts) void host.start();
  return { tried, struck };
}

/** Promise 7: destaging goes on while Redis fails, so no data stays dirty for longer than `maxAge`. */
function checkAges(site) {
  const { destage, datastores } = site.config;
  if (datastores.slow.maxRate < Infinity) return;
  for (const { name, record, staged } of site.openDisks) {
    if (name === site.onlyGuestWithBugs?.name) continue;
    const ageMs = staged.load().oldestDirtyAgeMs;
    // A new owner takes the ages from the records' times.
    if (site.haveClocksJumped && record.epoch > 1) continue;
    if (ageMs > destage.maxAgeMs + site.mostHeldBackMs + 1000)
      site.fail(`promise 7: ${name} has had data dirty for ${ageMs} ms`);
  }
}

/**
 * In a consistency group, a disk whose log is full waits for the other disk's backlog. Without Redis, that drains at only
 * one host's part of `maxRate`.
 */
function groupWaitMs({ isOneVm, config, hasMirrored, hosts }) {
  const { slow, spare } = config.datastores;
  const bytesPerSecond = Math.min(slow.maxRate, hasMirrored ? spare.maxRate : Infinity) / hosts.length;
  return isOneVm ? (1000 * config.pools.ssd.capacity) / bytesPerSecond : 0;
}

/** Promises 5 and 7: while hosts and storage work, nothing fails. */
function checkUndisturbed(site, isHarmless) {
  for (const { name, model, lostConnections, longestWaitMs } of site.guests) {
    if (name === site.onlyGuestWithBugs?.name) continue;
    const [failure] = [...model.failures, ...model.failedReads];
    if (failure) site.fail(`promise 5: a request to ${name} failed: ${failure.message}`);
    if (isHarmless && longestWaitMs > LONGEST_WAIT_MS + groupWaitMs(site))
      site.fail(`promise 7: ${name} waited for ${longestWaitMs} ms`);
    if (isHarmless && lostConnections > 0) site.fail(`promise 7: ${name} lost its connection`);
    // An owner without a replica of its own reopens the disk to get one, so there the owners count and not the epochs.
    const owners = site.isOnHosts ? site.checks.owners.get(name)?.count : site.checks.epochs.get(name);
    if (isHarmless && owners > (site.isOneVm ? 3 : 2)) site.fail(`promise 7: ${name} changed hands`);
    if (isHarmless && site.counts.givenUpReplicas && !site.onlyGuestWithBugs)
      site.fail('promise 7: a replica was given up');
  }
}

/** Whether a disk's log is lost, or that of another disk of its VM, since those wait for each other. */
function isBeyondHelp({ isOneVm, guests }, guest) {
  return (isOneVm ? guests : [guest]).some(({ durability }) => durability.isLost);
}

/** Gives the guests whose disks must be whole. */
async function checkRecovery(site) {
  const { checks, random } = site;
  // The stated limit: an owner may still be trying to store that it has given up the replica that was not wiped.
  if (site.wiped.size > 0) await sleep(site.clock, 2 * backoffMs(Infinity));
  const guests = site.guests.filter((it) => !isBeyondHelp(site, it));
  for (const guest of site.guests) if (!guests.includes(guest)) await checkRefusedOrRight(site, guest);
  const isServed = async (guest) => {
    const { model } = guest;
    const failures = model.failures.length;
    await guest.request('write');
    return model.failures.length === failures && model.checkRead(guest);
  };
  // Without a guest that asks for it, a disk has to be adopted.
  for (const guest of guests) {
    if (random.chance(0.5)) await until(site, `${guest.name} to be served`, () => isServed(guest));
    guest.disconnect();
  }
  await until(site, 'every disk to drain', () => guests.every((guest) => isDrained(site, guest)));
  for (const guest of guests) guest.model.checkComplete(checks.durableImage(guest));
  for (const guest of guests) await until(site, `${guest.name} to be served`, () => guest.model.checkRead(guest));
  await until(site, 'every log to have all its replicas', () => {
    strikeOffWipedPools(site);
    if (site.isOnHosts) restartEvacuatedHosts(site);
    return guests.every(({ durability }) => isComplete(site, durability.record));
  });
  await until(site, 'every move to end', () => guests.every(({ durability }) => areMovesOver(durability.record)));
  for (const guest of guests) checkNoImageIsLeft(site, guest);
  return guests;
}

/** An owner keeps its journal for the next batch. So the run ends with the loss of all pools, or else with an orderly stop. */
async function endJournals(site, guests) {
  const { hosts, random } = site;
  if (site.isCoalescing && guests.length === site.guests.length && random.chance(0.4)) {
    let isOver = false;
    site.healed = new Promise(() => {});
    const working = guests.map((guest) => guest.workAsDatabase(() => isOver));
    if (await discardInBatch(site, () => (isOver = true))) return checkNoJournalIsLeft(site, guests);
    await Promise.all(working);
  }
  await until(site, 'every disk to drain', () => guests.every((guest) => isDrained(site, guest)));
  site.mayHostsStart = false;
  await Promise.all(hosts.map((host) => host.stop()));
  checkNoJournalIsLeft(site, guests);
}

function isDrained({ checks, openDisks }, { name }) {
  return openDisks.some(
    (disk) => disk.name === name && disk.record.epoch === checks.epochs.get(name) && disk.staged.load().dry,
  );
}

function isComplete(site, { pools, shared }) {
  if (new Set(shared.pools.map((name) => site.zoneOf(name))).size < shared.copies) return false;
  return (
    pools.length === shared.copies &&
    pools.every((it) => !it.fromEpoch) &&
    !shared.failure &&
    areStaleFreed(site, shared)
  );
}

async function checkRefusedOrRight(site, guest) {
  const reading = guest.model
    .checkRead(guest)
    .catch((error) => site.fail(`promise 2: ${guest.name}: ${error.message}`));
  await Promise.race([reading, sleep(site.clock, 20_000)]);
  guest.reboot();
}

async function within(site, what, work) {
  const cancel = site.clock.after(RECOVERY_LIMIT_MS, () => {
    for (const { name, durability } of site.guests) site.say(name, 'is recorded as', durability.record);
    site.fail(`the faults are over, but it waits in vain for ${what}`);
  });
  await work;
  cancel();
}

/** Runs `work` now and then at intervals. Gives a function that stops that. */
function every(clock, intervalMs, work) {
  let cancel;
  const run = () => {
    work();
    cancel = clock.after(intervalMs, run);
  };
  run();
  return () => cancel();
}

function until(site, what, isDone) {
  const poll = async () => {
    while (!(await isDone())) await sleep(site.clock, 200);
  };
  return within(site, what, poll());
}
