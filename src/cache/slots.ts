/**
 * A cache's index: which block each slot holds, and in which order the slots were used. It takes 41 bytes a slot, in typed
 * arrays, whose untouched pages take no memory.
 */

const NONE = -1;

/** Finds a slot by its owner and block. */
export class SlotTable {
  readonly owners: Uint32Array;
  readonly blocks: Float64Array;
  readonly checksums: Uint32Array;
  /** Rises at each store to the slot, so that a reader notices a change. Two contents could have the same checksum. */
  readonly versions: Uint32Array;
  /** A bit for each sector of the block that the slot has. */
  readonly sectors: Uint8Array;
  /** A chained hash table. Both arrays hold a slot's number plus one, so that a new array of zeroes is empty. */
  private readonly buckets: Int32Array;
  private readonly chain: Int32Array;

  constructor(count: number) {
    this.owners = new Uint32Array(count);
    this.blocks = new Float64Array(count);
    this.checksums = new Uint32Array(count);
    this.versions = new Uint32Array(count);
    this.sectors = new Uint8Array(count);
    this.buckets = new Int32Array(2 ** Math.ceil(Math.log2(count + 1)));
    this.chain = new Int32Array(count);
  }

  find(owner: number, block: number): number | undefined {
    let slot = this.buckets[this.bucketOf(owner, block)]! - 1;
    while (slot !== NONE && (this.blocks[slot] !== block || this.owners[slot] !== owner)) slot = this.chain[slot]! - 1;
    return slot === NONE ? undefined : slot;
  }

  /** @param owner above 0 */
  enter(slot: number, owner: number, block: number): void {
    const bucket = this.bucketOf(owner, block);
    this.owners[slot] = owner;
    this.blocks[slot] = block;
    this.chain[slot] = this.buckets[bucket]!;
    this.buckets[bucket] = slot + 1;
  }

  remove(slot: number): void {
    let [links, at] = [this.buckets, this.bucketOf(this.owners[slot]!, this.blocks[slot]!)];
    while (links[at] !== slot + 1) [links, at] = [this.chain, links[at]! - 1];
    links[at] = this.chain[slot]!;
    this.owners[slot] = 0;
  }

  private bucketOf(owner: number, block: number): number {
    const mixed = Math.imul(block ^ Math.imul(owner + Math.floor(block / 2 ** 32), 0x85ebca6b), 0x9e3779b1);
    return (mixed ^ (mixed >>> 15)) & (this.buckets.length - 1);
  }
}

/** Keeps slots in several queues, each in the order of joining. A slot is in one at most. */
export class SlotQueues {
  private readonly queues: Uint8Array;
  private readonly joinedAt: Uint32Array;
  /** Each queue is a doubly linked ring. Its list head is at index `count + queue`, after the slots. */
  private readonly next: Int32Array;
  private readonly previous: Int32Array;
  private joins = 0;

  constructor(
    private readonly count: number,
    queues: number,
  ) {
    this.queues = new Uint8Array(count);
    this.joinedAt = new Uint32Array(count);
    this.next = new Int32Array(count + queues);
    this.previous = new Int32Array(count + queues);
    for (let ring = count; ring < count + queues; ring++) this.next[ring] = this.previous[ring] = ring;
  }

  queueOf(slot: number): number {
    return this.queues[slot]!;
  }

  /** How many slots have joined any queue since this one did. */
  ageOf(slot: number): number {
    return (this.joins - this.joinedAt[slot]!) >>> 0;
  }

  first(queue: number): number | undefined {
    const slot = this.next[this.count + queue]!;
    return slot < this.count ? slot : undefined;
  }

  join(slot: number, queue: number): void {
    const ring = this.count + queue;
    const last = this.previous[ring]!;
    this.next[last] = this.previous[ring] = slot;
    this.previous[slot] = last;
    this.next[slot] = ring;
    this.queues[slot] = queue;
    this.joinedAt[slot] = this.joins = (this.joins + 1) >>> 0;
  }

  leave(slot: number): void {
    this.next[this.previous[slot]!] = this.next[slot]!;
    this.previous[this.next[slot]!] = this.previous[slot]!;
  }
}
