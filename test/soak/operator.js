/** Takes, reads and deletes snapshots and mirrors while the faults strike, and checks in the end what is left. */
import { sleep } from '../../src/util/clock.js';
import { Generation, readAll, visit } from './generations.js';
import { SECTOR_BYTES } from './guest.js';
import { inBatch } from './moments.js';

const ACTIONS = [
  ...['snapshot', 'snapshot', 'group', 'group', 'past', 'read', 'read', 'read', 'diff', 'delete', 'delete'],
  ...['rewind', 'mirror', 'split', 'split', 'resync', 'resync', 'unmirror', 'restore'],
];
/** A command that takes longer is left running. */
const PATIENCE_MS = 4000;
/** Commit times are whole milliseconds, and those in a consistency group may be a little ahead. */
const BLUR_MS = 3;

export class Operator {
  generations = [];
  /** By the name of a clone: the contents that it may have now. */
  #clones = new Map();
  #isChangingMirrors = false;
  #names = 0;
  /** Set once a command about mirrors got no answer, since it may still be carried out. */
  #isMirrorUnsure = false;

  constructor(site, actions = ACTIONS) {
    Object.assign(this, { site, actions });
    site.mostHeldBackMs = 12_000;
  }

  async work(isOver) {
    const { clock, random } = this.site;
    const actions = Array.from({ length: 3 + random.below(10) }, () => random.pick(this.actions));
    actions.push('snapshot', 'read', ...(actions.some((it) => /split|resync/.test(it)) ? ['mirror', 'split'] : []));
    while (!isOver()) {
      if (this.site.isCoalescing && random.chance(0.1)) await inBatch(this.site);
      if (isOver()) return;
      await Promise.race([this[random.pick(actions)](), sleep(clock, PATIENCE_MS)]);
      await sleep(clock, random.between(0, random.pick([20, 400, 1500])));
    }
  }

  snapshot(guests = [this.#guest]) {
    return this.#take(guests, `s${++this.#names}`, { command: 'createSnapshot' });
  }

  group() {
    return this.snapshot(this.site.guests);
  }

  async past() {
    const { clock, guests, random } = this.site;
    const chosen = random.chance(0.5) ? guests : [this.#guest];
    const name = `s${++this.#names}`;
    const generations = guests.map((guest) => new Generation(guest, name));
    await sleep(clock, BLUR_MS);
    const atMs = Math.round(clock.wallMs());
    await sleep(clock, BLUR_MS);
    for (const it of generations) it.end = it.guest.model.changes.length;
    await sleep(clock, random.pick([0, 30, 300, 1500, 3500]));
    const loosen = () => {
      if (!this.site.haveClocksJumped) return;
      for (const it of generations) Object.assign(it, { end: Infinity, isByUnsureClocks: true }).least.fill(1);
    };
    this.site.onClockJump.add(loosen);
    loosen();
    if (await this.#take(chosen, name, { command: 'createSnapshot', atMs }, generations)) this.site.count('pasts');
    if (generations.some((it) => it.isPromised)) this.site.onClockJump.delete(loosen);
  }

  async read() {
    const generation = this.#pick((it) => it.stored);
    if (await generation?.read()) this.site.count('snapshotReads');
  }

  async diff() {
    const one = this.#pick((it) => it.stored);
    const other = this.#pick((it) => it.stored && it.guest === one.guest);
    if (!one || !(await one.read()) || !(await other.read())) return;
    const request = { command: 'diffSnapshots', disk: one.guest.name, name: one.name, other: other.name, offset: 0 };
    const { result } = await this.#ask(request);
    if (result) one.checkDifference(other, result);
  }

  async delete() {
    const generation = this.#pick((it) => it.stored);
    if (!generation) return;
    generation.isDoomed = true;
    const { guest, name } = generation;
    if ((await this.#ask({ command: 'deleteSnapshot', disk: guest.name, name })).isDone) this.site.count('deletions');
  }

  async rewind() {
    const rewindMs = this.site.random.pick([0, 500, 3000]);
    await this.#ask({ command: 'set', disk: this.#guest.name, rewindMs });
  }

  async mirror() {
    this.site.hasMirrored = true;
    for (const { name: disk, durability } of this.site.random.chance(0.5) ? this.site.guests : [this.#guest])
      if (!durability.record.shared.history?.mirrors.some(({ name }) => name === 'm'))
        await this.#ask({ command: 'createMirror', disk, name: 'm', datastore: 'spare' });
  }

  async split() {
    const guests = this.site.guests.filter(
      (it) => /^(copying|current)$/.test(mirrorOf(it)?.state) && !mirrorOf(it).until,
    );
    if (guests.length === 0) return;
    await this.#changingMirrors(async () => {
      const generations = guests.map((guest) => new Generation(guest, `split-m-${mirrorOf(guest).generation}`));
      // It is deleted when the mirror no longer needs it, and a split that failed is tried again under its name.
      for (const it of generations) it.isDoomed = true;
      this.generations = this.generations.filter((old) => !generations.some((it) => it.export === old.export));
      const request = { command: 'splitMirrors', disks: guests.map(({ name }) => name), name: 'm' };
      if (!(await this.#takeWith(request, generations, false))) return;
      for (const generation of generations) {
        const disk = generation.guest.name;
        if (!(await this.#ask({ command: 'awaitCopy', disk, name: 'm' })).isDone) continue;
        if (this.#isMirrorUnsure || !(await generation.read(`${disk}-m`))) continue;
        this.site.count('splits');
        await generation.read();
        if (this.site.random.chance(0.6)) await this.#writeRandomly(`${disk}-m`, Buffer.from(generation.contents));
      }
    });
  }

  async resync() {
    const { name: disk } = this.site.guests.find((it) => mirrorOf(it)?.state === 'split') ?? {};
    if (!disk) return;
    await this.#changingMirrors(async () => {
      const { isDone } = await this.#ask({ command: 'resyncMirror', disk, name: 'm', mayDiscard: true });
      if (isDone) this.site.count('resyncs');
    });
  }

  async unmirror() {
    const { name: disk } = this.site.guests.find((it) => /^(copying|current)$/.test(mirrorOf(it)?.state)) ?? {};
    if (disk) await this.#changingMirrors(() => this.#ask({ command: 'deleteMirror', disk, name: 'm' }));
  }

  /** Restores a clone and not a guest's disk, because a guest's model cannot go back in time. */
  async restore() {
    const generation = this.#pick((it) => it.stored);
    if (!generation || this.#clones.size >= 2) return;
    const { guest, name } = generation;
    const disk = `clone${++this.#names}`;
    const allowed = [];
    this.#clones.set(disk, allowed);
    const isDone = async (request) => (await this.#ask(request)).isDone;
    if (!(await isDone({ command: 'cloneSnapshot', disk: guest.name, name, to: disk }))) return;
    if (!(await isDone({ command: 'awaitCopy', disk: guest.name, name: disk }))) return;
    if (!(await generation.read(disk)) || !(await isDone({ command: 'createSnapshot', disks: [disk], name: 'a' })))
      return;
    this.site.count('clones');
    const changed = await this.#writeRandomly(disk, Buffer.from(generation.contents));
    if (!changed) return;
    allowed.push(generation.contents, changed);
    const { result: undo } = await this.#ask({ command: 'restoreSnapshot', disk, name: 'a' });
    if (undo) allowed.pop();
    await this.#checkClone(disk);
    const kept = undo && (await readAll(this.site, `${disk}@${undo}`));
    if (kept && !kept.equals(changed)) this.site.fail(`snapshot ${disk}@${undo}: it is not what the restore replaced`);
    if (kept) this.site.count('restores');
  }

  /** @param until waits for a condition, within the time that recovery may take */
  async checkEnd(guests, until) {
    const { site } = this;
    const isSettled = ({ durability: { record } }) => {
      const { snapshots = [], mirrors = [] } = record.shared.history ?? {};
      const isFinal = ({ state, until }) => state === 'split' || (state === 'current' && !until);
      return (
        mirrors.every(isFinal) && snapshots.every((it) => it.state === 'destaged' && !it.isPending && !it.isDeleting)
      );
    };
    await until('snapshots and mirrors to settle', () => guests.every(isSettled));
    for (const generation of this.generations.filter((it) => guests.includes(it.guest))) {
      const { group, isDoomed, isPromised, stored } = generation;
      const isDue = isPromised || group.some((it) => guests.includes(it.guest) && it.stored);
      if (isDue && !isDoomed && !stored) site.fail(`snapshot ${generation.export}: it is gone`);
      await until(`${generation.export} to be read`, async () => !generation.stored || generation.read());
    }
    for (const guest of guests) {
      const isSame = () => {
        const { state, image } = mirrorOf(guest) ?? {};
        return state !== 'current' || site.checks.durableImage({ name: image }).equals(site.checks.durableImage(guest));
      };
      await until(`the mirror of ${guest.name} to equal its image`, isSame);
    }
    if (guests.length < site.guests.length) return;
    for (const disk of this.#clones.keys()) await until(`${disk} to be served`, () => this.#checkClone(disk));
  }

  get #guest() {
    return this.site.random.pick(this.site.guests);
  }

  #pick(isFit) {
    const fit = this.generations.filter(isFit);
    return fit.length > 0 ? this.site.random.pick(fit) : undefined;
  }

  async #ask(request) {
    const outcome = await this.site.random.pick(this.site.hosts).attempt(request);
    if (/Mirror/.test(request.command) && outcome.isUnsure) this.#isMirrorUnsure = true;
    return outcome;
  }

  /** Skips the work if other work on mirrors is under way. */
  async #changingMirrors(work) {
    if (this.#isChangingMirrors) return;
    this.#isChangingMirrors = true;
    await work();
    this.#isChangingMirrors = false;
  }

  /** A snapshot of one disk of a VM takes in its other disks too, so each of them gets a model. */
  async #take(guests, name, request, generations = this.site.guests.map((guest) => new Generation(guest, name))) {
    const cut = generations.filter(({ guest }) => guests.includes(guest) || this.site.isOneVm);
    const isDone = await this.#takeWith({ ...request, disks: guests.map((it) => it.name), name }, cut, true);
    if (isDone) this.site.count(cut.length > 1 ? 'groups' : 'snapshots');
    return isDone;
  }

  async #takeWith(request, generations, isNameNew) {
    for (const it of generations) it.group = generations;
    if (isNameNew) this.generations.push(...generations);
    const { isDone } = await this.#ask(request);
    if (!isDone) return false;
    if (!isNameNew) this.generations.push(...generations);
    for (const it of generations) {
      it.isPromised = true;
      it.end = Math.min(it.end, it.guest.model.changes.length);
    }
    return true;
  }

  /** Gives the contents that a disk has afterwards, if all the writes were answered. */
  #writeRandomly(disk, contents) {
    const { random } = this.site;
    return visit(this.site, disk, async (device) => {
      for (let left = 1 + random.below(4); left > 0; left--) {
        const data = random.bytes((1 + random.below(24)) * SECTOR_BYTES);
        const offset = random.below((contents.length - data.length) / SECTOR_BYTES) * SECTOR_BYTES;
        data.copy(contents, offset);
        await device.write(offset, data);
      }
      return contents;
    });
  }

  /** A restore is whole or has not happened. */
  async #checkClone(disk) {
    const allowed = [...this.#clones.get(disk)];
    if (allowed.length === 0) return true;
    const contents = await readAll(this.site, disk);
    if (contents && !allowed.some((it) => it.equals(contents)))
      this.site.fail(`snapshot ${disk}@a: it is half restored`);
    return contents !== undefined;
  }
}

export function mirrorOf(guest) {
  return guest.durability.record?.shared.history?.mirrors.find(({ name }) => name === 'm');
}
