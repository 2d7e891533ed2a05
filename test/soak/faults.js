/**
 * What can go wrong with hosts, guests, storage, the network and Redis. Each fault is a function of the site and of
 * `struck`, and has ended when its promise has. It calls `struck` only once it has had an effect: a partition that holds
 * up no packet does not count, and neither does killing a host that is dead.
 */
import { MODES } from '../../src/catalog/record.js';
import { DESTAGE_ORDERS } from '../../src/destage/round.js';
import { PRIORITIES } from '../../src/rate/priority.js';
import { insidesOf, ownedDisks } from '../support/insides.js';
import { atSomeCall, lasting, pickHost, pickSpanMs, watchFor } from './moments.js';

const HOUR_MS = 3_600_000;
const TARGETS = [/^image$/, /^\/ssd/, /^\/ssd\/logs/, /^\/ssd\d\/logs/, /^\/catalog/, /./];

/** With a pool in each host, these take the place of the two patterns for shared pools. */
const HOST_TARGETS = [/^image$/, /^\/ssd/, /^\/ssd@a\/copies/, /^\/ssd@[bc]\/copies/, /^\/catalog/, /./];

async function restarting(site, struck, end) {
  const host = await atSomeCall(site);
  if (host.isRunning) struck();
  end(host);
  await lasting(site);
  void host.start();
}

/** @param catchUp sets the clocks as the process finds them when it wakes */
async function pausing(site, struck, catchUp) {
  const { process, id } = await atSomeCall(site);
  if (process.isPaused || !process.isAlive) return;
  const startedMs = site.clock.nowMs();
  site.say(id, 'is paused');
  process.pause();
  struck();
  await lasting(site);
  catchUp(process.skew, site.clock.nowMs() - startedMs);
  site.say(id, 'wakes');
  process.resume();
}

/** For a while, `trouble` decides the fate of the calls on some targets, by one host or by all. */
async function troubling(site, struck, targets, trouble) {
  const only = site.random.chance(0.5) ? pickHost(site) : undefined;
  const fateOf = (host, operation, target) => {
    const fate = host === (only ?? host) && targets.test(target) ? trouble(operation) : undefined;
    // The reply of a file system can be late, but it cannot fail.
    if (fate && !(fate.error && operation === 'reply')) struck();
    return fate;
  };
  site.say(only?.id ?? 'every host', `has trouble with ${targets}`);
  site.isPoolTroubled ||= ['/ssd/logs', '/ssd2/logs', '/ssd@a/copies', '/ssd@b/copies'].some((it) => targets.test(it));
  site.troubles.add(fateOf);
  await lasting(site);
  site.troubles.delete(fateOf);
}

/** Keeps a host for a while in one of the network's sets of hosts that are cut off. */
async function cuttingOff(site, set, host) {
  site.say(host.id, 'is cut off');
  set.add(host);
  await lasting(site);
  set.delete(host);
}

/** Promise 7: no guest may notice these at all. */
export const HARMLESS = {
  async redisDown(site, struck) {
    site.redis.isUp = false;
    await watchFor(site, 'Redis refuses', struck);
    if (site.random.chance(0.5)) site.redis.flush();
    site.redis.isUp = true;
  },
  async redisFlushed(site, struck) {
    if (site.redis.isUp && site.hosts.some((host) => host.agent)) struck();
    site.redis.flush();
  },
  redisOutOfReach(site, struck) {
    const host = pickHost(site);
    return watchFor(site, `${host.id} misses Redis`, struck, cuttingOff(site, site.network.withoutRedis, host));
  },
  async lateAndLostMessages(site, struck) {
    site.network.redisTroubleChance = site.random.pick([0.05, 0.3, 0.8]);
    await watchFor(site, 'a message is late or lost', struck);
    site.network.redisTroubleChance = 0;
  },
  async cacheRot({ random, volume }, struck) {
    for (const [path, { bytes }] of volume.names) {
      if (!path.endsWith('.cache')) continue;
      for (let at = 0; at < bytes.length; at += 512) {
        if (!random.chance(0.2)) continue;
        if (bytes[at] !== 0) struck();
        bytes.fill(random.below(256), at, at + 512);
      }
    }
  },
  async clockJump(site, struck) {
    const { process } = pickHost(site);
    if (process.isAlive) struck();
    site.jumpClock(process.skew, site.random.pick([-HOUR_MS, -2000, 2000, HOUR_MS]));
  },
};

/** These may make a guest wait, but must not fail a request. */
export const SLOWING = {
  async migration(site, struck) {
    void site.random.pick(site.guests).migrate(site.random.pick(site.hosts), struck);
  },
  async reconnection(site, struck) {
    await atSomeCall(site);
    const guest = site.random.pick(site.guests);
    if (guest.isConnected) struck();
    guest.reconnect();
  },
  async command(site, struck) {
    const { random } = site;
    const [disk, host] = [random.pick(site.guests).name, random.pick(site.hosts).id];
    const move = { command: 'move', disk, host };
    const others = [{ command: 'evacuate', host }, { command: 'stepDown' }, { command: 'status' }];
    void random.pick(site.hosts).command(random.pick([move, move, move, ...others]), struck);
  },
  async priority({ guests, hosts, random }, struck) {
    const { name: disk, durability } = random.pick(guests);
    const priority = random.pick(PRIORITIES.filter((it) => it !== durability.record.shared.priority));
    void random.pick(hosts).command({ command: 'set', disk, priority }, struck);
  },
  async order({ config, guests, hosts, random }, struck) {
    const guest = random.pick(guests);
    const order = DESTAGE_ORDERS.find((it) => it !== (guest.durability.record.shared.order ?? config.destage.order));
    if (order === 'coalesce') guest.commitOften();
    void random.pick(hosts).command({ command: 'set', disk: guest.name, order }, struck);
  },
  /** Once a switch to write-through has ended, the image alone must hold every write that is answered. */
  async mode({ guests, hosts, random }, struck) {
    const guest = random.pick(guests);
    const others = MODES.filter((it) => it !== guest.durability.record.shared.mode);
    const mode = random.pick(random.chance(0.8) ? others : MODES);
    // An earlier command that got no answer may still be carried out.
    if (guest.isModeUnsure) return;
    Object.assign(guest, { isModeUnsure: true, isWrittenThrough: false });
    const settle = (isDone) =>
      Object.assign(guest, { isModeUnsure: !isDone, isWrittenThrough: isDone && mode === 'write-through' });
    const onDone = others.includes(mode) ? struck : undefined;
    void random.pick(hosts).command({ command: 'set', disk: guest.name, mode }, onDone).then(settle);
  },
  async scrub(site, struck) {
    for (const owned of site.hosts.flatMap((host) => ownedDisks(host.agent))) {
      const hasStagedWrites = !insidesOf(owned).log.isDrained;
      void owned.control.scrub().then(({ problem }) => {
        if (hasStagedWrites) struck();
        if (problem) site.checks.logged('a scrub', 'found', { cause: problem });
      });
    }
  },
  async drain(site, struck) {
    const guest = site.random.pick(site.guests);
    const known = guest.model.known.slice();
    const check = (isDone) => isDone && guest.model.checkComplete(site.checks.durableImage(guest), 0, known);
    void site.random.pick(site.hosts).command({ command: 'drain', disk: guest.name }, struck).then(check);
  },
  slowDatastore: (site, struck) =>
    troubling(site, struck, /^image$/, (operation) =>
      operation === 'read' ? undefined : { delayMs: site.random.between(20, 150) },
    ),
};

/** These leave storage alone. */
export const HOST_FAULTS = {
  kill: (site, struck) => restarting(site, struck, (host) => host.kill()),
  powerCut: (site, struck) => restarting(site, struck, (host) => host.cutPower()),
  async stop(site, struck) {
    const host = pickHost(site);
    void host
      .stop(struck)
      .then(() => lasting(site))
      .then(() => host.start());
  },
  async blackout(site, struck) {
    await atSomeCall(site);
    if (site.hosts.some((host) => host.isRunning)) struck();
    site.cutAllPower();
    await lasting(site, 500);
    for (const host of site.hosts) lasting(site, site.random.pick([1, 1, 8000])).then(() => host.start());
  },
  pause: (site, struck) => pausing(site, struck, () => {}),
  /** Nothing new happens on the other hosts after a takeover, so only the paused host's clocks need see the hours pass. */
  pauseOfHours: (site, struck) =>
    pausing(site, struck, (skew) => {
      const spanMs = site.random.below(48) * HOUR_MS;
      skew.monotonicMs += spanMs;
      site.jumpClock(skew, spanMs);
    }),
  /** The monotonic clock of a suspended machine stands still. */
  suspend: (site, struck) => pausing(site, struck, (skew, spanMs) => (skew.monotonicMs -= spanMs * skew.speed)),
  async guestCrash(site, struck) {
    await atSomeCall(site);
    const guest = site.random.pick(site.guests);
    if (guest.isConnected) struck();
    guest.reboot();
  },
  partition(site, struck) {
    const host = pickHost(site);
    return watchFor(site, `a packet of ${host.id} is held up`, struck, cuttingOff(site, site.network.cutOff, host));
  },
  async latePackets(site, struck) {
    site.network.lateChance = site.random.pick([0.01, 0.1]);
    await watchFor(site, 'a packet is late', struck);
    site.network.lateChance = 0;
  },
};

export const HARMFUL = {
  ...HOST_FAULTS,
  /** A host's calls hang, and land when its storage is back. The server may have given its locks away by then. */
  async storageOutOfReach(site, struck) {
    const host = await atSomeCall(site);
    const { process } = host;
    const spanMs = pickSpanMs(site);
    site.say(host.id, `loses its storage for ${Math.round(spanMs)} ms`);
    host.unmountedUntilMs = site.clock.nowMs() + spanMs;
    site.isPoolTroubled = true;
    if (site.random.chance(0.5)) void cuttingOff(site, site.network.withoutRedis, host);
    await watchFor(site, `a call of ${host.id} hangs`, struck, lasting(site, spanMs / 2));
    if (site.random.chance(0.5)) site.revokeLocksOf(process);
    await watchFor(site, `a call of ${host.id} hangs`, struck, lasting(site, spanMs / 2));
    host.unmountedUntilMs = 0;
  },
  /** A host looks dead to the others and cannot renew its leases, but its other calls on storage go through. */
  async seemsDead(site, struck) {
    const { clock, random } = site;
    const host = await atSomeCall(site);
    const spanMs = random.pick([7000, 9000, 16_000]) * random.between(0.9, 1.1);
    const untilMs = clock.nowMs() + spanMs;
    const hung = random.pick([/^\w+ .*(hosts\/soak|fence$)/, /hosts\/soak|^reply .*fence$/]);
    const slow = random.pick([/^$/, /^flush image/, /^write .*checkpoint$/, /^write .*\.seg$/, /^read .*\.seg$/]);
    const fateOf = (caller, operation, target) => {
      const call = `${operation} ${target}`;
      const leftMs = Math.max(untilMs - clock.nowMs(), 0);
      if (caller !== host) return undefined;
      if (hung.test(call)) return (struck(), { delayMs: leftMs });
      return slow.test(call) ? { delayMs: leftMs * random.between(0.7, 1) } : undefined;
    };
    site.say(host.id, `seems dead for ${Math.round(spanMs)} ms`);
    site.isPoolTroubled = true;
    site.troubles.add(fateOf);
    site.network.withoutRedis.add(host);
    await lasting(site, spanMs);
    site.troubles.delete(fateOf);
    site.network.withoutRedis.delete(host);
  },
  /** The next owner finds a write that has landed and is not yet durable. */
  async killInWrite(site, struck) {
    const host = pickHost(site);
    const isInWrite = await new Promise((resolve) => {
      host.onLanded = (target) => target.endsWith('.seg') && host.files.writing.size > 0 && resolve(true);
      lasting(site, 4000).then(resolve);
      // The guests are idle for much of the time.
      for (const guest of site.guests) void guest.request('write');
    });
    host.onLanded = undefined;
    if (isInWrite && host.isRunning) struck();
    host.kill();
    await lasting(site);
    void host.start();
  },
  /** Several records are in flight and end in any order. Each is then whole, torn or missing, in each replica. */
  async cutInOverlap(site, struck) {
    const { random } = site;
    const host = pickHost(site);
    const uneven = (caller, operation, target) =>
      caller === host && operation === 'write' && target.endsWith('.seg')
        ? { delayMs: random.pick([0, 3, 6]) }
        : undefined;
    const overlaps = () => ownedDisks(host.agent).some((owned) => insidesOf(owned).log.recordsInFlight > 1);
    site.troubles.add(uneven);
    const isInOverlap = await new Promise((resolve) => {
      host.onLanded = (target) => target.endsWith('.seg') && overlaps() && random.chance(0.3) && resolve(true);
      lasting(site, 4000).then(resolve);
      for (const guest of site.guests)
        for (let left = 8; left > 0; left--) site.clock.after(random.between(0, 6), () => void guest.request('write'));
    });
    host.onLanded = undefined;
    site.troubles.delete(uneven);
    if (isInOverlap && host.isRunning) struck();
    host.cutPower();
    await lasting(site);
    void host.start();
  },
  /** A guest leaves its first write with an agent that waits for the catalog, and overwrites it through another. */
  async strandedWrite(site, struck) {
    const { random } = site;
    const [guest, host] = [random.pick(site.guests), random.pick(site.hosts)];
    const awhile = (work) => Promise.race([work, lasting(site, 2000)]);
    guest.reconnect(host);
    await awhile(guest.request('read'));
    let [isDelayed, isAnswered] = [false, false];
    const slow = (caller, _, target) => {
      if (caller !== host || !/catalog/.test(target)) return undefined;
      isDelayed = true;
      return { delayMs: 1500 };
    };
    site.troubles.add(slow);
    const stranded = guest.request('write').then(() => (isAnswered = true));
    await lasting(site, 5);
    site.troubles.delete(slow);
    if (isDelayed && !isAnswered) struck();
    guest.reconnect(random.pick(site.hosts.filter((other) => other !== host)));
    await awhile(stranded);
    for (let left = 12; left > 0; left--) await awhile(guest.request('write'));
    await lasting(site, 1600);
    await awhile(
      guest.model.checkRead(guest).catch((error) => site.fail(`promise 2: ${guest.name}: ${error.message}`)),
    );
  },
  storageErrors(site, struck) {
    const { random } = site;
    const chance = random.pick([0.02, 0.2, 1]);
    const error = (operation) => (operation === 'write' ? random.pick(['EIO', 'ENOSPC']) : 'EIO');
    return troubling(site, struck, random.pick(site.isOnHosts ? HOST_TARGETS : TARGETS), (operation) =>
      random.chance(chance) ? { error: error(operation) } : undefined,
    );
  },
  lateCalls(site, struck) {
    const { random } = site;
    const chance = random.pick([0.01, 0.1]);
    return troubling(site, struck, random.pick(site.isOnHosts ? HOST_TARGETS : TARGETS), () =>
      random.chance(chance) ? { delayMs: random.pick([30, 900, 4000, 9000]) } : undefined,
    );
  },
  async fullPool(site, struck) {
    site.isPoolTroubled = true;
    site.volume.capacityBytes = 0;
    await watchFor(site, 'a write finds no room', struck);
    site.volume.capacityBytes = Infinity;
  },
};
