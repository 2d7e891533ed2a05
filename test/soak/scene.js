/** The simulated site under a test's direction, with all of its checks on. Nothing is destaged unless it must be. */
import { dispatch } from '../../src/api/requests.js';
import { sleep } from '../../src/util/clock.js';
import { MiB } from '../../src/util/units.js';
import { insidesOf, ownedDisk, partsOf } from '../support/insides.js';
import { Site } from './site.js';

const WEEK_MS = 7 * 86_400_000;
const WAIT_LIMIT_MS = 100_000;

export class Scene {
  static async play(
    { seed = 1, poolCount = 1, guests = 1, copyStepBytes, startsAtLevel1 = false, fenceCommand, layout },
    work,
  ) {
    const site = new Site(seed, process.env.TRACE ? console.log : undefined, poolCount, layout);
    const { config } = site;
    for (const pool of Object.values(config.pools)) Object.assign(pool, { capacity: 8 * MiB, isLocal: site.isOnHosts });
    Object.assign(config.destage, { windowMs: WEEK_MS, maxAgeMs: WEEK_MS, order: 'fifo' });
    Object.assign(config, { ioTimeoutMs: 30_000, mirror: { tries: 3, timeoutMs: 2000 }, fenceCommand });
    Object.assign(site, { hasLocks: true, isPoolTroubled: true, copyStepBytes, startsAtLevel1 });
    config.datastores.slow.maxRate = Infinity;
    const playing = async () => {
      for (let left = guests; left > 0; left--) await site.addGuest({ isLocal: false, patienceMs: 20_000 });
      await Promise.all(site.hosts.map((host) => host.start()));
      const scene = Object.assign(new Scene(), { site, guest: site.guests[0] });
      const knowsAll = ({ agent }) => partsOf(agent).members.countUp() === site.hosts.length;
      await scene.until('the cluster to form', () => site.hosts.every(knowsAll));
      for (const guest of site.guests) await guest.request('read');
      return work(scene);
    };
    return site.clock.run(Promise.race([playing(), site.failed]));
  }

  get owner() {
    return this.site.hosts.find((host) => ownedDisk(host.agent, this.guest.name));
  }

  get owned() {
    return ownedDisk(this.owner?.agent, this.guest.name);
  }

  /** The private parts of the first guest's disk, or an empty object while it has no owner. */
  get insides() {
    return insidesOf(this.owned);
  }

  get record() {
    return this.guest.durability.record;
  }

  get image() {
    return this.site.checks.durableImage(this.guest);
  }

  files(pool, pattern) {
    return [...this.site.volume.names].flatMap(([path, node]) =>
      path.startsWith(`/${pool}/logs/`) && pattern.test(path) ? node : [],
    );
  }

  ask(request, host = this.owner ?? this.site.hosts.find((it) => it.handlers)) {
    return dispatch(host.handlers, request, () => {});
  }

  async status() {
    return (await this.ask({ command: 'status' })).disks.find(({ name }) => name === this.guest.name);
  }

  async work(requests, kind) {
    for (let left = requests; left > 0; left--) await this.guest.request(kind);
  }

  /** Gives a fate to the calls on matching targets, by one host or by all. Returns a function that ends that. */
  trouble(targets, fate, only) {
    const fateOf = (host, _, target) => (host === (only ?? host) && targets.test(target) ? fate : undefined);
    this.site.troubles.add(fateOf);
    return () => this.site.troubles.delete(fateOf);
  }

  /** Cuts the owner's power, and starts it again once another host has had the time to take over. */
  async crashOwner() {
    const { owner } = this;
    owner.cutPower();
    this.guest.reconnect(this.site.hosts.find((host) => host !== owner));
    await sleep(this.site.clock, 12_000);
    await owner.start();
  }

  expectWhole() {
    return this.until('the disk to be served', () => this.guest.model.checkRead(this.guest));
  }

  async until(what, probe) {
    const { clock } = this.site;
    const cancel = clock.after(WAIT_LIMIT_MS, () => this.site.fail(`gave up waiting for ${what}`));
    for (;;) {
      const result = await probe();
      if (result) return (cancel(), result);
      await sleep(clock, 50);
    }
  }
}
