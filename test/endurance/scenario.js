import { readFileSync } from 'node:fs';
import { faultMakers } from './faults.js';
import { judgeCacheFiles, judgeGrowth, samplesOf } from './growth.js';
import { DISK_BYTES, Guest } from './guest.js';
import { mustEqual } from './model.js';
import { movers } from './moves.js';
import { DATASTORES, HOSTS, SURVIVOR } from './site.js';
import { Snapshots } from './snapshots.js';

const DISKS = {
  vm1: {},
  vm2: { rewindMs: 20_000 },
  vm3: { order: 'coalesce' },
  vm4: { mode: 'write-through' },
  qemu: {},
};
const [OTHER] = HOSTS.filter((id) => id !== SURVIVOR);
const RESTING_SAMPLES = 5;

/** The course of a run: a quarter to warm up, a rest, the other three quarters, a rest, and a look at the images. */
export class Scenario {
  guests = [];

  constructor(run, site) {
    Object.assign(this, { run, site });
  }

  /** Throws what ends a run at once, and returns the other checks as [whether it passed, text]. */
  async play(minutes) {
    const { run, site, guests } = this;
    await site.start();
    for (const name of Object.keys(DISKS)) guests.push(await this.#addGuest(name, HOSTS[guests.length % HOSTS.length]));
    this.snapshots = new Snapshots(run, site, guests);
    this.actors = [...faultMakers(run, site), ...movers(run, site, guests), this.snapshots.actor];
    const survivor = site.cluster.agents[SURVIVOR];
    const quarterMs = minutes * 15_000;

    await this.#storm(quarterMs);
    const resting = [await this.#rest(survivor)];
    for (const { name: disk } of guests.slice(0, 3)) await this.#insist({ command: 'move', disk, host: SURVIVOR });
    const startMs = Date.now();
    await this.#storm(3 * quarterMs);
    const loaded = [0, 2].map((at) => samplesOf(survivor, startMs + at * quarterMs, startMs + (at + 1) * quarterMs));
    resting.push(await this.#rest(survivor));
    await this.snapshots.deleteAll();
    for (const guest of guests) await this.#checkImage(guest);

    const least = Math.ceil(minutes / 4);
    const kinds = this.actors.flatMap(({ deeds }) => Object.keys(deeds));
    const longestSeconds = Math.ceil(Math.max(...guests.map((guest) => guest.longestWaitMs)) / 1000);
    const warning = /^\(node:\d+\).*/m.exec(site.lives.map(({ stderr }) => stderr).join(''));
    return [
      [true, `${run.counts['reads checked']} reads, all snapshots and ${guests.length} drained images were right`],
      [true, `no agent ended by itself, all recovered unaided, and the longest request took ${longestSeconds} s`],
      [!warning, `warnings from Node: ${warning ?? 'none'}`],
      ...kinds.map((kind) => [run.counts[kind] >= least, `${kind}: ${run.counts[kind] ?? 0}, of at least ${least}`]),
      ...judgeGrowth({ loaded, resting }),
      judgeCacheFiles(site.lives),
    ];
  }

  async #addGuest(name, id) {
    const { run, site } = this;
    await site.cluster.create(id, name, DISK_BYTES);
    await site.cluster.ask(id, { command: 'set', disk: name, ...DISKS[name] });
    if (name !== 'qemu') return new Guest(run, name, site.socketOf(id));
    // Its requests pass through QEMU's own NBD client, which does the reconnecting and resending.
    const socket = site.box.path('qemu.sock');
    const source = `driver=nbd,server.type=unix,server.path=${site.socketOf(OTHER)},export=${name},reconnect-delay=864000`;
    const flags = ['--persistent', '--shared=2', '--discard=unmap', '-x', name, '-k', socket, '--image-opts', source];
    site.watch('qemu-nbd', await site.box.listening('qemu.sock', 'qemu-nbd', ...flags));
    return Object.assign(new Guest(run, name, socket), { isBehindQemu: true });
  }

  /** The guests work on after the last fault, until the cluster is whole again. */
  async #storm(ms) {
    const { run } = this;
    let isOver = false;
    const endMs = performance.now() + ms;
    const acting = run.all(this.actors.map((actor) => actor.actUntil(endMs))).then(() => this.#untilWhole());
    await run.all([acting.then(() => (isOver = true)), ...this.guests.map((guest) => guest.work(() => isOver))]);
  }

  #untilWhole() {
    return this.run.until('every host, disk, copy and move to be in order; see the last events', async () => {
      const status = (await this.site.ask(SURVIVOR, { command: 'status' }))?.result;
      const unwell = status?.disks.filter(
        (disk) => disk.dirtyBytes === null || disk.degraded || disk.moving || disk.destageError || disk.snapshotError,
      );
      if (status?.coordinator && status.hosts.length === HOSTS.length && unwell.length === 0) return true;
      this.run.say(`not yet whole: ${JSON.stringify({ ...status, datastores: undefined, disks: unwell })}`);
    });
  }

  /** Reads everything back, takes all work from the survivor, and returns its samples from then on. */
  async #rest(survivor) {
    const { run, guests } = this;
    await this.snapshots.rereadAll();
    for (const guest of guests) {
      await guest.readAll();
      guest.leave();
      await this.#insist({ command: 'move', disk: guest.name, host: OTHER });
    }
    const fromMs = Date.now();
    run.say('at rest');
    await run.until('samples at rest', () => samplesOf(survivor, fromMs).length >= RESTING_SAMPLES);
    return samplesOf(survivor, fromMs).slice(0, RESTING_SAMPLES);
  }

  /** A disk that spans datastores has no one file to compare, so it is first moved into one. */
  async #checkImage({ name: disk, model }) {
    await this.#insist({ command: 'drain', disk });
    if ((await this.site.disk(OTHER, disk)).datastores.length > 1)
      for (const command of ['moveImage', 'awaitMove'])
        await this.#insist({ command, disk, datastores: [DATASTORES[0]] });
    const { image } = await this.site.disk(OTHER, disk);
    mustEqual(`the drained image of ${disk}`, readFileSync(image), model.bytes);
  }

  /** With no fault in force, a command must work. */
  #insist(request) {
    return this.run.within(JSON.stringify(request), () => this.site.cluster.ask(OTHER, request));
  }
}
