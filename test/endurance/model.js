const SECTOR_BYTES = 512;

export const isChange = ({ kind }) => kind !== 'read' && kind !== 'flush';
const sectorAt = (bytes, at) => bytes.subarray(at, at + SECTOR_BYTES);
const sectorsOf = ({ offset, length }) => ({
  start: offset - (offset % SECTOR_BYTES),
  end: Math.ceil((offset + length) / SECTOR_BYTES) * SECTOR_BYTES,
});

/**
 * Every byte that a disk must hold. Requests that are sent again may land in any order, so like a file system the guest
 * never has two open on one sector. That leaves one right answer to each read, and no history to keep.
 */
export class Model {
  #open = new Set();
  #watchers = new Set();

  constructor(sizeBytes) {
    this.bytes = Buffer.alloc(sizeBytes);
  }

  isFree(request) {
    const { start, end } = sectorsOf(request);
    return [...this.#open].every((other) => other.end <= start || end <= other.start);
  }

  /** Notes a request that is about to be sent, and returns what to call once it has succeeded. */
  begin(request) {
    const { offset, length, data } = request;
    const entry = { ...sectorsOf(request), sentMs: performance.now(), answeredMs: Infinity };
    if (isChange(request)) {
      entry.before = Buffer.from(this.bytes.subarray(entry.start, entry.end));
      // Only whole sectors of random bytes prove by being there that they were written.
      if (offset === entry.start && offset + length === entry.end) entry.proof = data;
      this.bytes.fill(data ?? 0, offset, offset + length);
      for (const changes of this.#watchers) changes.push(entry);
    }
    this.#open.add(entry);
    return () => {
      entry.answeredMs = performance.now();
      this.#open.delete(entry);
    };
  }

  /** Returns a function that ends the watch, and gives all that a snapshot taken meanwhile may hold. */
  watch() {
    const changes = [...this.#open].filter((entry) => entry.before);
    this.#watchers.add(changes);
    return () => {
      this.#watchers.delete(changes);
      return { latest: Buffer.from(this.bytes), changes };
    };
  }
}

export function mustEqual(what, found, expected, offset = 0) {
  if (found.equals(expected)) return;
  if (found.length !== expected.length) throw new Error(`${what} has ${found.length} bytes, not ${expected.length}`);
  const isWrong = (byte, at) => byte !== expected[at];
  const [first, last] = [found.findIndex(isWrong), found.findLastIndex(isWrong)];
  const [has, wanted] = [found, expected].map((bytes) => bytes.toString('hex', first, first + 8));
  throw new Error(`${what} is wrong from byte ${offset + first} to ${offset + last}: ${has} in place of ${wanted}`);
}

/**
 * Checks that the snapshots of a group show one moment of their watches.
 * @param members each with `what`, its `found` bytes, and what its watch gave
 */
export function mustBeOneCut(members) {
  let [lastHeld, firstMissing] = [{ sentMs: -Infinity }, { answeredMs: Infinity }];
  for (const { what, found, latest, changes } of members) {
    const expected = Buffer.from(latest);
    for (const change of changes.toReversed()) {
      for (let at = change.start; at < change.end; at += SECTOR_BYTES) {
        const sector = sectorAt(found, at);
        if (change.proof && sector.equals(sectorAt(change.proof, at - change.start)) && change.sentMs > lastHeld.sentMs)
          lastHeld = { ...change, place: `${what} has a write at ${at}` };
        if (sector.equals(sectorAt(expected, at))) continue;
        expected.set(sectorAt(change.before, at - change.start), at);
        if (change.answeredMs < firstMissing.answeredMs)
          firstMissing = { ...change, place: `${what} lacks one at ${at}` };
      }
    }
    mustEqual(what, found, expected);
  }
  const gapMs = lastHeld.sentMs - firstMissing.answeredMs;
  if (gapMs > 0) throw new Error(`${lastHeld.place}, but ${firstMissing.place} that was answered ${gapMs} ms earlier`);
}
