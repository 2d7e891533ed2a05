/**
 * What can go wrong where each host has a local pool, and a log has its replicas on two hosts. Elsewhere these do nothing. See
 * faults.js for their form. Its `blackout` takes the power of all hosts, and `powerCut` that of one host and its SSD.
 */
import { ownedDisk, partsOf } from '../support/insides.js';
import { atSomeCall, lasting, pickSpanMs, watchFor } from './moments.js';
import { outOfReach } from './pools.js';

/** Waits for some call on storage. Gives the owner of a disk at that moment, and another host with a replica of its log. */
async function pairAtSomeCall(site) {
  if (!site.isOnHosts) return undefined;
  await atSomeCall(site);
  const { name, durability } = site.random.pick(site.guests);
  const { pools } = durability.record.shared;
  const owner = site.host(durability.record.owner?.host) ?? site.hosts.find(({ agent }) => ownedDisk(agent, name));
  const peers = site.hosts.filter((host) => host !== owner && pools.includes(poolOf(host)));
  return owner && peers.length > 0 ? { owner, peer: site.random.pick(peers) } : undefined;
}

/** Makes a fault of a function that takes such a pair. */
const onPair = (fault) => async (site, struck) => {
  const pair = await pairAtSomeCall(site);
  if (pair) await fault(site, struck, pair);
};

const poolOf = ({ drive }) => drive.slice(1);

/** What takes the place of the host later has its name, and an empty SSD. */
async function destroy(site, struck, host) {
  if (host.isDestroyed) return;
  host.cutPower();
  if (site.wipe(poolOf(host))) struck();
  host.isDestroyed = true;
  await lasting(site, site.random.pick([pickSpanMs(site), 60_000]));
  host.isDestroyed = false;
  void host.start();
}

async function pause(site, struck, { id, process }) {
  if (process.isPaused || !process.isAlive) return;
  site.say(id, 'is paused');
  process.pause();
  struck();
  await lasting(site, site.random.pick([2100, 3200, 6000, 9000, 12_000]) * site.random.between(0.9, 1.1));
  site.say(id, 'wakes');
  process.resume();
}

/** Keeps packets between two hosts from passing, in one direction or in both. */
async function cutBetween(site, struck, { owner, peer }, spanMs = pickSpanMs(site)) {
  const [there, back] = [
    { from: owner, to: peer },
    { from: peer, to: owner },
  ];
  const cuts = site.random.pick([[there], [back], [there, back]]);
  site.say('the network', `is cut ${cuts.map(({ from, to }) => `from ${from.id} to ${to.id}`).join(' and ')}`);
  for (const cut of cuts) site.network.cuts.add(cut);
  await watchFor(site, 'a packet between two hosts is held up', struck, lasting(site, spanMs));
  for (const cut of cuts) site.network.cuts.delete(cut);
}

/** A guest may have to wait, but sees no error. */
export const PEER_HICCUPS = {
  /** One end of a connection between peers finds it reset. The other end gets its last bytes later, perhaps much later. */
  peerReset: onPair(async (site, struck, { owner, peer }) => {
    const { clock, random } = site;
    const held = [...(peer.process.sockets ?? [])].filter((it) => it.isHolder && it.peer.host === owner && !it.isCut);
    if (held.length === 0) return;
    const holder = random.pick(held);
    const late = random.chance(0.75) ? holder : holder.peer;
    late.heldUntilMs = clock.nowMs() + 1000;
    void random.pick(site.guests).request('write');
    for (let left = 10; left > 0 && !late.hasDataOnItsWay; left--) await lasting(site, random.pick([0.3, 20]));
    if (late.isGone || late.isCut) return;
    site.say('a connection', `from ${owner.id} to ${peer.id} is reset at ${late.peer.host.id}`);
    late.heldUntilMs = clock.nowMs() + random.pick([0, 1, 30, 400, 4000, 9000]) * random.fraction();
    late.peer.reset(random);
    struck();
  }),
};

export const PEER_COMMANDS = {
  /** The host that holds a replica for another is evacuated. */
  peerEvacuated: onPair(async ({ hosts, random }, struck, { peer }) => {
    void random.pick(hosts).command({ command: 'evacuate', host: peer.id }, struck);
  }),
};

export const PEER_FAULTS = {
  ownerDestroyed: onPair((site, struck, { owner }) => destroy(site, struck, owner)),
  peerDestroyed: onPair((site, struck, { peer }) => destroy(site, struck, peer)),
  /** The SSD fails or hangs, while its host goes on. */
  ownerSsdLost: onPair((site, struck, { owner }) =>
    outOfReach(site, struck, poolOf(owner), () => true, pickSpanMs(site)),
  ),
  /** Both hosts still reach the catalog, the datastores and Redis. */
  peerCut: onPair(cutBetween),
  /** The owner also seems dead, so that the peer takes the disk while the owner still has it. */
  peerCutWithTakeover: onPair(async (site, struck, pair) => {
    const { clock, network, random } = site;
    const spanMs = random.pick([7000, 9000, 16_000]);
    const untilMs = clock.nowMs() + spanMs;
    const hung = random.pick([/hosts\/soak/, /^\/catalog/]);
    const hang = (host, _, target) =>
      host === pair.owner && hung.test(target) ? { delayMs: Math.max(untilMs - clock.nowMs(), 0) } : undefined;
    const cutAfterMs = random.pick([0, 1000, 2000, 3000, 4000]);
    site.troubles.add(hang);
    network.withoutRedis.add(pair.owner);
    await lasting(site, cutAfterMs);
    await cutBetween(site, struck, pair, spanMs - cutAfterMs);
    site.troubles.delete(hang);
    network.withoutRedis.delete(pair.owner);
  }),
  pausedOwner: onPair((site, struck, { owner }) => pause(site, struck, owner)),
  pausedPeer: onPair((site, struck, { peer }) => pause(site, struck, peer)),
  /** The peer is back so soon that its replica may still be listed, with all that it had not synced lost. */
  peerPowerCut: onPair(async (site, struck, { peer }) => {
    if (peer.isRunning) struck();
    peer.cutPower();
    await lasting(site, site.random.pick([1, 100, 700, 1900]));
    void peer.start();
  }),
  /** A host is away until its replica has been given up. It returns with that, or with an empty SSD, as the other host goes. */
  staleReturn: onPair(async (site, struck, { owner, peer }) => {
    const { random } = site;
    const [first, second] = random.chance(0.5) ? [peer, owner] : [owner, peer];
    const givenUp = site.counts.givenUpReplicas;
    first.cutPower();
    if (random.chance(0.3)) site.wipe(poolOf(first));
    for (let left = 40; left > 0 && site.counts.givenUpReplicas === givenUp; left--) await lasting(site, 250);
    await lasting(site, random.pick([0, 5, 300, 2000]));
    if (site.counts.givenUpReplicas !== givenUp) struck();
    second.cutPower();
    void first.start();
    await lasting(site);
    void second.start();
  }),
  /** The operator removes a host that is off. It joins again all the same, with what its SSD holds. */
  hostRemoved: onPair(async (site, struck, pair) => {
    const { hosts, random } = site;
    const host = random.pick([pair.owner, pair.peer]);
    if (host.isDestroyed) return;
    host.cutPower();
    host.isDestroyed = true;
    await lasting(site, random.pick([4000, 6000, 9000]));
    const removing = random
      .pick(hosts.filter((it) => it !== host))
      .command({ command: 'removeHost', host: host.id }, struck);
    await Promise.all([removing, lasting(site)]);
    host.isDestroyed = false;
    void host.start();
  }),
  /** They return one by one, in any order. */
  bothAway: onPair(async (site, struck, { owner, peer }) => {
    if (owner.isRunning && peer.isRunning) struck();
    const away = async (host) => {
      await lasting(site, site.random.pick([0, 0, 30, 2100]));
      if (site.random.chance(0.7)) host.cutPower();
      else host.kill();
      await lasting(site);
      void host.start();
    };
    await Promise.all([owner, peer].map(away));
  }),
  /** Each host in turn stops in an orderly way, and starts again. */
  async rollingRestart(site, struck) {
    if (!site.isOnHosts) return;
    let isOver = false;
    void site.healed.then(() => (isOver = true));
    const restart = async () => {
      for (const host of site.hosts) {
        if (!isOver) await host.stop(struck);
        await host.start();
        await lasting(site, site.random.pick([0, 300, 3000]));
      }
    };
    void restart();
  },
};

/** An evacuated host takes no new copies until its agent is restarted. */
export function restartEvacuatedHosts({ hosts }) {
  for (const host of hosts)
    if (host.agent && partsOf(host.agent).membership.info.closed) void host.stop().then(() => host.start());
}

/** A log with one copy in a local pool goes on listing the replicas that it gave up earlier, but they must be emptied. */
export function areStaleFreed({ volume }, { pools, stale }) {
  if (!stale || pools[0] !== 'ssd' || !stale.every(({ pool }) => pool.includes('@'))) return !stale;
  return ![...volume.names.keys()].some((path) => stale.some(({ logId }) => path.includes(`/${logId}/epoch-`)));
}
