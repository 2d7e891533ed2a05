/** What each snapshot of a guest's disk must hold. The first read pins it, and no later one may differ. */
import { ForebayError } from '../../src/util/errors.js';
import { ForwardedDevice } from '../../src/nbd/forwarded-device.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SECTOR_BYTES } from './guest.js';

const DIAL_LIMIT_MS = 5000;
const PATIENCE_MS = 40_000;

/** Connects to an export through some agent. Gives nothing if that or the work fails in an ordinary way. */
export async function visit(site, exportName, work, host = site.random.pick(site.hosts)) {
  const process = new SimulatedProcess(site.clock, site.random, () => undefined);
  const socket = site.network.connect({ host, process }, host, true);
  const cancel = site.clock.after(PATIENCE_MS, () => socket.destroy());
  try {
    return await work(await ForwardedDevice.open({ clock: process }, socket, exportName, DIAL_LIMIT_MS));
  } catch (error) {
    if (!(error instanceof ForebayError)) throw error;
    return void site.checks.logged('a visitor', `cannot use ${exportName}`, { cause: error.message });
  } finally {
    cancel();
    socket.destroy();
  }
}

export function readAll(site, exportName, host) {
  return visit(site, exportName, (device) => device.read(0, device.sizeBytes), host);
}

/** The model of one snapshot. */
export class Generation {
  /** No change from this number on may be in it. */
  end = Infinity;
  contents = undefined;
  /** Its command was answered with success. */
  isPromised = false;
  /** Somebody has set out to delete it. */
  isDoomed = false;
  /** The snapshots that were taken together with it, and itself. */
  group = [this];

  /** @param least for each sector, the oldest change that it may hold */
  constructor(guest, name, least = guest.model.answered.slice()) {
    Object.assign(this, { guest, name, least, export: `${guest.name}@${name}` });
  }

  get stored() {
    return this.guest.durability.record.shared.history?.snapshots.find((it) => it.name === this.name && !it.isDeleting);
  }

  /** Gives whether it could be read. */
  async read(exportName = this.export) {
    const contents = await readAll(this.guest.site, exportName);
    if (contents) this.check(contents, exportName);
    return contents !== undefined;
  }

  check(contents, where) {
    const { model, site } = this.guest;
    try {
      if (this.contents && !contents.equals(this.contents)) throw new Error('it has changed');
      this.contents = contents;
      model.checkComplete(contents, 0, this.least);
      const newest = model.newestIn(contents);
      if (newest >= this.end) throw new Error(`it holds write ${newest}, which was sent after it was taken`);
      for (const one of this.group) for (const other of this.group) one.#checkAgainst(other);
    } catch (error) {
      site.fail(`snapshot ${where}: ${error.message}`);
    }
  }

  /** Every sector in which two snapshots differ must be among the changed extents. */
  checkDifference(other, extents) {
    for (let at = 0; at < this.contents.length; at += SECTOR_BYTES) {
      const isSame = this.contents.compare(other.contents, at, at + SECTOR_BYTES, at, at + SECTOR_BYTES) === 0;
      if (!isSame && !extents.some(({ offset, length }) => offset <= at && at < offset + length))
        this.guest.site.fail(`snapshot ${this.export}: its difference from ${other.name} lacks byte ${at}`);
    }
  }

  /** If this snapshot holds a write, the other must hold every write that was answered before that one began. */
  #checkAgainst(other) {
    if (!this.contents || !other.contents || (this !== other && this.isByUnsureClocks)) return;
    const { model } = this.guest;
    const before = model.changes[model.newestIn(this.contents)].answeredBefore?.get(other.guest.model);
    if (before) other.guest.model.checkComplete(other.contents, 0, before);
  }
}
