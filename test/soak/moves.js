/** What moves disks about, and shares their destaging. Guests may have to wait, but must see no error. */
import { datastoresOf, pageMapOf } from '../../src/catalog/page-map.js';
import { findMove } from '../../src/catalog/snapshots.js';
import { sleep } from '../../src/util/clock.js';
import { lasting, pickHost, watchFor } from './moments.js';

function some(random, names, count) {
  const left = [...names];
  return Array.from({ length: count }, () => left.splice(random.below(left.length), 1)[0]);
}

/** Starts a move. Mostly it waits for the move's end, and now and then it cancels the move. */
async function moving(site, struck, request, what) {
  const { clock, hosts, random } = site;
  const { disk } = request;
  if (!(await random.pick(hosts).command(request, struck))) return;
  if (random.chance(0.2)) {
    await sleep(clock, random.between(0, random.pick([5, 50, 1500])));
    if ((await random.pick(hosts).attempt({ command: 'cancelMove', disk })).result) site.count('cancelledMoves');
  } else if (await random.pick(hosts).command({ ...request, command: 'awaitMove' })) site.count(what);
}

export const MOVES = {
  async imageMove(site, struck) {
    const { config, guests, random } = site;
    const guest = random.pick(guests);
    const datastores = some(random, Object.keys(config.datastores), random.pick([1, 1, 2, 3]));
    const request = { command: 'moveImage', disk: guest.name, datastores };
    const now = datastoresOf(pageMapOf(guest.durability.record));
    const shed = { from: random.pick(now), isForHeat: random.chance(0.5) };
    if (now.length > 1 && random.chance(0.3)) void pickHost(site).command({ ...request, shed }, struck);
    else void moving(site, struck, request, datastores.length > 1 ? 'spans' : 'movedImages');
  },
  async logMove(site, struck) {
    const { guests, pools, random } = site;
    const { name: disk, durability } = random.pick(guests);
    void moving(
      site,
      struck,
      { command: 'moveLog', disk, pools: some(random, pools, durability.record.shared.copies) },
      'movedLogs',
    );
  },
  async balancing(site, struck) {
    const { guests, hosts, random } = site;
    const move = { command: 'move', disk: random.pick(guests).name, host: random.pick(hosts).id, byBalancer: true };
    const request = random.pick([move, move, { command: 'balance', isDryRun: false }]);
    void pickHost(site).command(request, (result) => (request === move || result.moves.length > 0) && struck());
  },
  busyOwner: (site, struck) => watchFor(site, 'a round is delegated', struck, overload(site)),
};

export const DELEGATION = {
  /** A host that carries out a round for a busy owner stalls, and goes on after the owner has given up on it. */
  async lateHelper(site, struck) {
    const { random } = site;
    const stalls = random.pick([/^lock image/, /^lock image/, /^open .*seg$/, /^write image/]);
    const stall = (host, operation, target) => {
      const call = `${operation} ${target}`;
      // A slow datastore helps the owner's segments to queue up.
      if (host.delegatedRounds === 0) return host.isBusy && call === 'flush image' ? { delayMs: 200 } : undefined;
      if (!stalls.test(call)) return undefined;
      struck();
      return { delayMs: random.pick([2500, 5000, 9000]) };
    };
    site.troubles.add(stall);
    await overload(site);
    site.troubles.delete(stall);
  },
};

/** An owner has no CPU to spare, and the guests write until sealed segments queue up, so it delegates destage rounds. */
async function overload(site) {
  const host = pickHost(site);
  // It is overloaded already, and must stay so until that spell is over.
  if (host.isBusy) return lasting(site);
  const spanMs = site.random.pick([6000, 9000]);
  host.isBusy = true;
  await lasting(site, 4000);
  const flood = async (guest) => {
    for (let left = 60; left > 0 && host.isBusy; left--) await guest.request('write');
  };
  await Promise.race([Promise.all(site.guests.map(flood)), lasting(site, spanMs)]);
  await lasting(site, 2000);
  host.isBusy = false;
}

export function areMovesOver({ shared: { history, wantedPools } }) {
  return !wantedPools && !findMove(history) && !history?.stale?.length && !history?.hasVacatedPages;
}

/** A move removes the old images. A crash may leave a file that was made and never listed, but none that holds data. */
export function checkNoImageIsLeft(site, { name, durability }) {
  const { parts } = pageMapOf(durability.record);
  for (const [path, { medium }] of site.images) {
    if (
      new RegExp(`/${name}(\\.\\w+)?\\.raw$`).test(path) &&
      site.hasLocks &&
      // The stated limit: an old image stays if its datastore is not mounted when the move ends, so that its mark is not found.
      !site.soughtUnderBareMounts.has(`${path}.forebay-cluster`) &&
      !parts.some(({ image }) => image === path) &&
      medium.bytes.some(Boolean)
    )
      site.fail(`a move has left ${path}`);
  }
}
