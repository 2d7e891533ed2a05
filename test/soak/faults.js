/** What can go wrong. Each fault strikes a site, and has ended when its promise has. */
import { MODES } from '../../src/catalog/record.js';
import { PRIORITIES } from '../../src/rate/priority.js';
import { atSomeCall, lasting, pickHost, pickSpanMs } from './moments.js';

const HOUR_MS = 3_600_000;
const PLACES = [/^image$/, /^\/ssd/, /^\/ssd\/logs/, /^\/ssd\d\/logs/, /^\/catalog/, /./];

async function restarting(site, strike) {
  const host = await atSomeCall(site);
  strike(host);
  await lasting(site);
  void host.start();
}

/** @param catchUp sets the clocks as the process finds them when it wakes */
async function pausing(site, catchUp) {
  const { process, id } = await atSomeCall(site);
  if (process.isPaused || !process.isAlive) return;
  const startedMs = site.clock.nowMs();
  site.say(id, 'is paused');
  process.pause();
  await lasting(site);
  catchUp(process.skew, site.clock.nowMs() - startedMs);
  site.say(id, 'wakes');
  process.resume();
}

async function troubling(site, place, trouble, spanMs) {
  const only = site.random.chance(0.5) ? pickHost(site) : undefined;
  const fateOf = (host, operation, target) =>
    host === (only ?? host) && place.test(target) ? trouble(operation) : undefined;
  site.say(only?.id ?? 'every host', `has trouble with ${place}`);
  site.isPoolTroubled ||= place.test('/ssd/logs') || place.test('/ssd2/logs');
  site.troubles.add(fateOf);
  await lasting(site, spanMs);
  site.troubles.delete(fateOf);
}

async function during(site, set, host) {
  site.say(host.id, 'is cut off');
  set.add(host);
  await lasting(site);
  set.delete(host);
}

/** Promise 7: no guest may notice these at all. */
export const HARMLESS = {
  async redisDown(site) {
    site.redis.isUp = false;
    await lasting(site);
    if (site.random.chance(0.5)) site.redis.flush();
    site.redis.isUp = true;
  },
  async redisFlushed(site) {
    site.redis.flush();
  },
  redisOutOfReach: (site) => during(site, site.network.withoutRedis, pickHost(site)),
  async lateAndLostMessages(site) {
    site.network.redisTroubleChance = site.random.pick([0.05, 0.3, 0.8]);
    await lasting(site);
    site.network.redisTroubleChance = 0;
  },
  async cacheRot({ random, volume }) {
    for (const [path, { bytes }] of volume.names) {
      if (!path.endsWith('.cache')) continue;
      for (let at = 0; at < bytes.length; at += 512)
        if (random.chance(0.2)) bytes.fill(random.below(256), at, at + 512);
    }
  },
  async clockJump(site) {
    site.jumpClock(pickHost(site).process.skew, site.random.pick([-HOUR_MS, -2000, 2000, HOUR_MS]));
  },
};

/** These may make a guest wait, but must not fail a request. */
export const SLOWING = {
  async migration(site) {
    void site.random.pick(site.guests).migrate(site.random.pick(site.hosts));
  },
  async reconnection(site) {
    await atSomeCall(site);
    site.random.pick(site.guests).reconnect();
  },
  async command(site) {
    const { random } = site;
    const [disk, host] = [random.pick(site.guests).name, random.pick(site.hosts).id];
    const move = { command: 'move', disk, host };
    const others = [{ command: 'evacuate', host }, { command: 'stepDown' }, { command: 'status' }];
    void random.pick(site.hosts).command(random.pick([move, move, move, ...others]));
  },
  async priority({ guests, hosts, random }) {
    void random
      .pick(hosts)
      .command({ command: 'set', disk: random.pick(guests).name, priority: random.pick(PRIORITIES) });
  },
  /** Once the command has ended, the image alone must hold all that is answered. */
  async mode({ guests, hosts, random }) {
    const [guest, mode] = [random.pick(guests), random.pick(MODES)];
    // One that got no answer may still be carried out.
    if (guest.isModeUnsure) return;
    Object.assign(guest, { isModeUnsure: true, isWrittenThrough: false });
    const settle = (isDone) =>
      Object.assign(guest, { isModeUnsure: !isDone, isWrittenThrough: isDone && mode === 'write-through' });
    void random.pick(hosts).command({ command: 'set', disk: guest.name, mode }).then(settle);
  },
  async scrub(site) {
    for (const { staged } of site.openDisks)
      void staged.scrub().then(({ problem }) => problem && site.checks.logged('a scrub', 'found', { cause: problem }));
  },
  async drain(site) {
    const guest = site.random.pick(site.guests);
    const known = guest.model.known.slice();
    const check = (isDone) => isDone && guest.model.checkComplete(site.checks.durableImage(guest), 0, known);
    void site.random.pick(site.hosts).command({ command: 'drain', disk: guest.name }).then(check);
  },
  slowDatastore: (site) =>
    troubling(site, /^image$/, (operation) =>
      operation === 'read' ? undefined : { delayMs: site.random.between(20, 150) },
    ),
};

/** These leave storage alone. */
export const HOST_FAULTS = {
  kill: (site) => restarting(site, (host) => host.kill()),
  powerCut: (site) => restarting(site, (host) => host.cutPower()),
  async stop(site) {
    const host = pickHost(site);
    void host
      .stop()
      .then(() => lasting(site))
      .then(() => host.start());
  },
  async blackout(site) {
    await atSomeCall(site);
    site.cutAllPower();
    await lasting(site, 500);
    for (const host of site.hosts) lasting(site, site.random.pick([1, 1, 8000])).then(() => host.start());
  },
  pause: (site) => pausing(site, () => {}),
  /** Nothing new happens to the others after a takeover, so only its own clocks need see the hours pass. */
  pauseOfHours: (site) =>
    pausing(site, (skew) => {
      const spanMs = site.random.below(48) * HOUR_MS;
      skew.monotonicMs += spanMs;
      site.jumpClock(skew, spanMs);
    }),
  suspend: (site) => pausing(site, (skew, spanMs) => (skew.monotonicMs -= spanMs * skew.speed)),
  async guestCrash(site) {
    await atSomeCall(site);
    site.random.pick(site.guests).reboot();
  },
  partition: (site) => during(site, site.network.cutOff, pickHost(site)),
  async latePackets(site) {
    site.network.lateChance = site.random.pick([0.01, 0.1]);
    await lasting(site);
    site.network.lateChance = 0;
  },
};

export const HARMFUL = {
  ...HOST_FAULTS,
  /** Its calls land when it is back, and the server may have given its locks away by then. */
  async storageOutOfReach(site) {
    const host = await atSomeCall(site);
    const { process } = host;
    const spanMs = pickSpanMs(site);
    site.say(host.id, `loses its storage for ${Math.round(spanMs)} ms`);
    host.unmountedUntilMs = site.clock.nowMs() + spanMs;
    site.isPoolTroubled = true;
    if (site.random.chance(0.5)) void during(site, site.network.withoutRedis, host);
    await lasting(site, spanMs / 2);
    if (site.random.chance(0.5)) for (const image of site.images.values()) image.revokeLockOf(process);
    await lasting(site, spanMs / 2);
    host.unmountedUntilMs = 0;
  },
  /** It looks dead to the others and cannot renew its leases, but goes on working with all else. */
  async seemsDead(site) {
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
      if (hung.test(call)) return { delayMs: leftMs };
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
  async killInWrite(site) {
    const host = pickHost(site);
    await new Promise((resolve) => {
      host.onLanded = (target) => target.endsWith('.seg') && host.files.writing.size > 0 && resolve();
      lasting(site, 4000).then(resolve);
    });
    host.onLanded = undefined;
    host.kill();
    await lasting(site);
    void host.start();
  },
  /** A guest leaves its first write with an agent that waits for the catalog, and overwrites it through another. */
  async strandedWrite(site) {
    const { random } = site;
    const [guest, host] = [random.pick(site.guests), random.pick(site.hosts)];
    const awhile = (work) => Promise.race([work, lasting(site, 2000)]);
    guest.reconnect(host);
    await awhile(guest.request('read'));
    const slow = (caller, _, target) => (caller === host && /catalog/.test(target) ? { delayMs: 1500 } : undefined);
    site.troubles.add(slow);
    const stranded = guest.request('write');
    await lasting(site, 5);
    site.troubles.delete(slow);
    guest.reconnect(random.pick(site.hosts.filter((other) => other !== host)));
    await awhile(stranded);
    for (let left = 12; left > 0; left--) await awhile(guest.request('write'));
    await lasting(site, 1600);
    await awhile(
      guest.model.checkRead(guest).catch((error) => site.fail(`promise 2: ${guest.name}: ${error.message}`)),
    );
  },
  storageErrors(site) {
    const { random } = site;
    const chance = random.pick([0.02, 0.2, 1]);
    const error = (operation) => (operation === 'write' ? random.pick(['EIO', 'ENOSPC']) : 'EIO');
    return troubling(site, random.pick(PLACES), (operation) =>
      random.chance(chance) ? { error: error(operation) } : undefined,
    );
  },
  lateCalls(site) {
    const { random } = site;
    const chance = random.pick([0.01, 0.1]);
    return troubling(site, random.pick(PLACES), () =>
      random.chance(chance) ? { delayMs: random.pick([30, 900, 4000, 9000]) } : undefined,
    );
  },
  async fullPool(site) {
    site.isPoolTroubled = true;
    site.volume.capacityBytes = 0;
    await lasting(site);
    site.volume.capacityBytes = Infinity;
  },
};
