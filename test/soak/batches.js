/** What can go wrong in the middle of a coalesced batch. See faults.js for the form of a fault. */
import { OfflineCluster } from '../../src/agent/offline/cluster.js';
import { joinCluster } from '../../src/agent/platform/join.js';
import { LocalBus } from '../../src/cluster/bus.js';
import { RECOVER_SUFFIX } from '../../src/storage/settings.js';
import { sleep } from '../../src/util/clock.js';
import { ignore } from '../../src/util/errors.js';
import { COMMIT_BYTES, isCommitChanging, isJournal } from './journal.js';
import { inBatch, lasting, pickSpanMs, watchFor } from './moments.js';

/** Ends an owner in a batch. Now and then the owner that inherits the batch is ended too. */
async function ending(site, struck, end, moment = undefined) {
  const { host } = (await inBatch(site, moment)) ?? {};
  if (!host) return;
  struck();
  end(host);
  const again = site.random.chance(0.3) && ending(site, struck, end, 'inherited');
  await lasting(site, site.random.pick([20, 700, 7000]));
  void host.start();
  await again;
}

export const KILL_IN_BATCH = { killInBatch: (site, struck) => ending(site, struck, (host) => host.kill()) };

/** These leave storage alone. */
export const HOST_IN_BATCH = {
  ...KILL_IN_BATCH,
  powerCutInBatch: (site, struck) => ending(site, struck, (host) => host.cutPower()),
  /** The owner wakes when another has taken over, and perhaps after the server has given its locks away. */
  async pauseInBatch(site, struck) {
    const { id, process } = (await inBatch(site))?.host ?? {};
    if (!process || process.isPaused) return;
    const spanMs = site.random.between(5000, 14_000);
    site.say(id, 'is paused');
    process.pause();
    struck();
    await lasting(site, spanMs * site.random.fraction());
    if (site.random.chance(0.5)) site.revokeLocksOf(process);
    await lasting(site, spanMs / 2);
    site.say(id, 'wakes');
    process.resume();
  },
};

export const IN_BATCH = {
  ...HOST_IN_BATCH,
  /** All power fails while a commit is written or erased, which leaves noise there. Removed journals may be back. */
  async tornJournal(site, struck) {
    const { random } = site;
    const { guest } = (await inBatch(site, 'unsyncedCommit')) ?? {};
    const { medium } = site.images.get(guest?.durability.record.journal) ?? {};
    if (!medium || !isCommitChanging(medium)) return;
    struck();
    medium.write(0, Buffer.concat([medium.bytes.subarray(0, random.below(COMMIT_BYTES)), random.bytes(512)], 512));
    medium.sync(0, 512);
    site.cutAllPower();
    for (const path of site.removedJournals.keys()) if (random.chance(0.5)) site.bringBack(path);
    await lasting(site, 500);
    for (const host of site.hosts) void host.start();
  },
  /** Journals that were removed come back, some with a commit, and then an owner is killed. */
  async staleJournal(site, struck) {
    const findGone = () => [...site.removedJournals.keys()].filter((path) => !site.images.has(path));
    // A new owner removes the journal that it has inherited.
    const { guest, host } = (findGone().length === 0 && (await inBatch(site, 'image'))) || {};
    const { medium } = site.images.get(guest?.durability.record.journal) ?? {};
    const committed = medium && Buffer.from(medium.bytes);
    const next = site.random.pick(site.hosts.filter((it) => it !== host));
    void host?.command({ command: 'move', disk: guest.name, host: next.id });
    for (let left = 100; left > 0 && findGone().length === 0; left--) await lasting(site, 50);
    await lasting(site, 50);
    for (const path of findGone()) {
      // A file that no record names counts for nothing, so it may as well have its old commit.
      if (
        site.removedJournals.get(path).medium === medium &&
        guest.durability.versions.every(({ record }) => record.journal !== path)
      ) {
        medium.write(0, committed);
        medium.sync();
      }
      site.bringBack(path);
      struck();
    }
    await ending(site, ignore, (host) => host.kill());
  },
  /** The owner's next few calls on the datastore fail. Before the commit, that makes it give the batch up. */
  async errorsInBatch(site, struck) {
    const { random } = site;
    const { host } = (await inBatch(site, random.pick(['journal', 'journal', undefined]))) ?? {};
    let left = random.pick([1, 2, 8]);
    const failing = (caller, operation, target) => {
      if (caller !== host || target !== 'image' || operation === 'reply' || left-- <= 0) return undefined;
      struck();
      return { error: 'EIO' };
    };
    site.troubles.add(failing);
    await lasting(site, 1000);
    site.troubles.delete(failing);
  },
  /** Every datastore is full from some step of a batch on. The space that a journal gives back may end that. */
  async fullDatastore(site, struck) {
    const { random } = site;
    if (site.fullDatastores || !(await inBatch(site, random.pick(['start', 'journal', 'commit', 'image'])))) return;
    site.say('the datastores', 'are full');
    site.fullDatastores = { isEndedByJournal: random.chance(0.5) };
    await watchFor(site, 'a datastore has no room', struck, lasting(site, pickSpanMs(site) / 2));
    site.fullDatastores = undefined;
  },
};

/**
 * Ends a run in which the disks are whole: all pools and hosts are lost in a batch, and the operator runs
 * `recover --discard-staged`. Gives whether it came to that.
 */
export async function discardInBatch(site, stopGuests) {
  const { checks, guests } = site;
  const batch = await inBatch(site);
  stopGuests();
  if (!batch) return false;
  Object.assign(site, { mayHostsStart: false, weakPool: undefined });
  site.cutAllPower();
  for (const guest of guests) guest.durability.isLost = true;
  for (const pool of site.pools) site.empty(pool);
  const expected = guests.map(({ ordering }) => ordering.withoutPool);
  await sleep(site.clock, 1);
  for (const { process } of site.hosts) site.revokeLocksOf(process);
  const recovery = await joinForRecovery(site, 'a');
  for (const [index, guest] of guests.entries()) {
    const { found } = (await recovery.discard(guest.name)) ?? {};
    if (found === 'batch') site.count('discardsInBatch');
    if (guest.durability.record.journal || !checks.durableImage(guest).equals(expected[index]))
      site.fail(`promise 3: ${guest.name}: recover has not left the image with its journal's batch laid over it`);
  }
  return true;
}

/** Gives what `forebay recover` works with on a host. */
export async function joinForRecovery(site, hostId) {
  const { env, platform } = site.operatorsMachine('recover');
  const config = { ...site.config, hostId: `${hostId}${RECOVER_SUFFIX}` };
  return new OfflineCluster(
    await joinCluster(env, config, { ...platform, openBus: async () => new LocalBus(), runHook: async () => {} }),
  );
}

/** For when the disks of these guests are drained and closed, or their logs given up. */
export function checkNoJournalIsLeft(site, guests) {
  for (const [path, { mayBeLeft }] of site.images)
    if (isJournal(path) && !mayBeLeft && guests.some(({ name }) => path.includes(`/${name}.`)))
      site.fail(`${path} was left behind`);
}
