import { sleep } from '../../src/util/clock.js';

const WORD_BYTES = 4;
const TAG = 2 ** 24;

/**
 * What a guest knows about its disk. Every write fills its cells with its own number, so any cell tells which
 * write it came from, and the model can say whether that one is allowed to be there.
 */
export class GuestModel {
  /** By number. Change 1 is the image's first contents. */
  changes = [undefined];
  /** For each cell, the latest change that is known to have happened. */
  known;
  /** The same, going only by answers to changes. A read may show one that is never answered. */
  answered;
  /** Whether what a read has shown must stay. A local pool's log is given up with its host. */
  areReadsBinding = true;
  /** `known` as it was at the start of the last flush that ended. */
  flushed;
  failures = [];
  failedReads = [];

  clears = [];
  /** The models of all the disks whose changes are put in order with this one's. */
  peers = [];

  /** @param tag tells its data from another disk's */
  constructor(sizeBytes, cellBytes = WORD_BYTES, tag = 0) {
    Object.assign(this, { sizeBytes, cellBytes, tag });
    this.known = new Uint32Array(sizeBytes / this.cellBytes).fill(1);
    this.flushed = this.known.slice();
    this.answered = this.known.slice();
    this.changes.push({ kind: 'write', first: 0, end: this.known.length, flushed: this.flushed });
  }

  get firstContents() {
    return this.#contents(1, this.sizeBytes);
  }

  /** The number that a word of its data holds. Another disk's word gives a number that no change has. */
  numberIn(bytes, at = 0) {
    const word = (bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)) >>> 0;
    return word === 0 ? 0 : word - this.tag * TAG;
  }

  /** Whether a cell that holds this number has change `least` or a later one. */
  isAtLeast(cell, number, least) {
    return this.#changeThatLeaves(cell, number, least) !== undefined;
  }

  /** A change, `least` or later, that leaves this number in the cell. */
  #changeThatLeaves(cell, number, least) {
    const { changes, clears } = this;
    if (number !== 0) return number >= least && covers(changes[number], cell) ? changes[number] : undefined;
    for (let at = clears.length - 1; at >= 0 && clears[at] >= least; at--)
      if (covers(changes[clears[at]], cell)) return changes[clears[at]];
    return undefined;
  }

  snapshot() {
    return Object.assign(new GuestModel(0), this, {
      changes: [...this.changes],
      clears: [...this.clears],
      known: this.known.slice(),
      answered: this.answered.slice(),
      failures: [],
      failedReads: [],
    });
  }

  async change(disk, kind, offset, length) {
    const [first, end] = [offset / this.cellBytes, (offset + length) / this.cellBytes];
    const number = this.changes.push({ kind, first, end, flushed: this.flushed }) - 1;
    Object.assign(this.changes[number], {
      answeredBefore: new Map(this.peers.map((peer) => [peer, peer.answered.slice()])),
      flushedBefore: new Map(this.peers.map((peer) => [peer, peer.flushed])),
    });
    if (kind !== 'write') this.clears.push(number);
    const data = this.#contents(number, length);
    try {
      await (kind === 'write' ? disk.write(offset, data) : disk[kind](offset, length));
    } catch (error) {
      return void this.failures.push(error);
    } finally {
      data.fill(0xee);
    }
    for (const all of [this.known, this.answered])
      for (let cell = first; cell < end; cell++) all[cell] = Math.max(all[cell], number);
  }

  async flush(disk) {
    const known = this.known.slice();
    await disk.flush().then(
      () => (this.flushed = known),
      (error) => this.failures.push(error),
    );
  }

  /** Promises 1 and 2. Returns whether the read succeeded. What it saw must stay from then on. */
  async checkRead(disk, offset = 0, length = this.sizeBytes) {
    const known = this.known.slice();
    const data = await disk.read(offset, length).catch((error) => {
      if (error.code !== 'EIO') throw error;
      this.failedReads.push(error);
    });
    if (!data) return false;
    const cells = this.#checkCells(data, offset, known, 'a read');
    for (
      let index = 0, cell = (offset / this.cellBytes) | 0;
      this.areReadsBinding && index < cells.length;
      index++, cell++
    )
      if (cells[index] > this.known[cell]) this.known[cell] = cells[index];
    return true;
  }

  /** Promise 3: if a write is in the image, so is everything that was flushed before the guest sent it. */
  checkOrdered(image, holdsNewest = image) {
    const newest = this.newestIn(holdsNewest);
    this.#checkCells(image, 0, this.changes[newest].flushed, `an image that holds write ${newest}`);
  }

  newestIn(image) {
    const cells = this.#cellsOf(image);
    let newest = 1;
    for (let cell = 0; cell < cells.length; cell++) if (cells[cell] > newest) newest = cells[cell];
    return newest;
  }

  checkComplete(image, offset = 0, known = this.known) {
    this.#checkCells(image, offset, known, 'the drained image');
  }

  /** Random requests from several queues at once. */
  async work(disk, { random, process }, requests, isOver = () => false, queues = 1 + random.below(6)) {
    let left = requests;
    const queue = async () => {
      while (left-- > 0 && !isOver()) {
        const most = random.pick([64, 2048, 8192, 8192, 65_536]);
        const unit = random.pick([WORD_BYTES, 512, 4096]);
        const length = Math.ceil((1 + random.below(most)) / unit) * unit;
        const offset = random.below((this.sizeBytes - length) / unit + 1) * unit;
        const kind = random.pick([...Array(6).fill('write'), 'zero', 'trim', 'read', 'read', 'read', 'flush']);
        if (kind === 'read') await this.checkRead(disk, offset, Math.min(length, this.sizeBytes - offset));
        else if (kind === 'flush') await this.flush(disk);
        else await this.change(disk, kind, offset, Math.min(length, this.sizeBytes - offset));
        if (random.chance(0.1)) await sleep(process, random.pick([1, 20, 300]));
      }
    };
    await Promise.all(Array.from({ length: queues }, queue));
  }

  #contents(number, length) {
    return Buffer.from(new Uint32Array(length / WORD_BYTES).fill(number + this.tag * TAG).buffer);
  }

  #checkCells(data, offset, atLeast, what) {
    const cells = this.#cellsOf(data);
    const first = (offset / this.cellBytes) | 0;
    for (let index = 0; index < cells.length;) {
      const [number, least] = [cells[index], atLeast[first + index]];
      const change = this.#changeThatLeaves(first + index, number, least);
      if (!change) {
        const at = (first + index) * this.cellBytes;
        throw new Error(`${what} has ${number} at byte ${at}, where change ${least} or a later one belongs`);
      }
      // The same change accounts for the following cells that it covers, while they hold and need the same numbers.
      const end = Math.min(change.end - first, cells.length);
      do index++;
      while (index < end && cells[index] === number && atLeast[first + index] === least);
    }
    return cells;
  }

  /** A cell whose ends differ gives -1. */
  #cellsOf(data) {
    const aligned = data.byteOffset % WORD_BYTES === 0 ? data : new Uint8Array(data);
    const words = new Int32Array(aligned.buffer, aligned.byteOffset, data.length / WORD_BYTES);
    if (this.cellBytes === WORD_BYTES && this.tag === 0) return words;
    const cells = new Array(data.length / this.cellBytes);
    const [step, base] = [(this.cellBytes / WORD_BYTES) | 0, (this.tag * TAG) | 0];
    for (let cell = 0, at = 0; cell < cells.length; cell++, at += step) {
      const word = words[at];
      cells[cell] = word !== words[at + step - 1] ? -1 : word === 0 ? 0 : word - base;
    }
    return cells;
  }
}

function covers(change, cell) {
  return change !== undefined && change.first <= cell && cell < change.end;
}
