import type { Environment } from '../io/environment.js';
import { BLOCK_BYTES } from '../io/files.js';
import { PRIORITIES, type Priority } from '../rate/priority.js';
import { sleep } from '../util/clock.js';
import { errorMessage, ignore, UsageError } from '../util/errors.js';
import { detach, repeat, type BackgroundTask } from '../util/task.js';
import { clamp, formatSize, GiB, KiB, MiB, parseSize } from '../util/units.js';
import { CacheFiles } from './cache-files.js';
import { PRIORITY_WEIGHTS, RULES, type CachePolicy, type Rules } from './policy.js';
import { Room } from './room.js';
import { SlotQueues, SlotTable } from './slots.js';

export interface CacheSettings {
  readonly policy: CachePolicy;
  /** The most that it holds, if the logs leave that much. */
  readonly sizeBytes: number;
}

/** A disk that uses the cache. It is a new tenant each time that it is opened, so it never sees blocks from before. */
export interface Tenant {
  readonly id: number;
  priority: Priority;
  blocks: number;
  isEvicted?: boolean;
  errors: number;
}

/** At this size a cache's index takes 330 MiB of memory. */
export const LARGEST_CACHE_BYTES = 32 * GiB;
const LOOK_EVERY_MS = 1000;
const PAUSE_AFTER_FAILURE_MS = 5000;
const SWEEP_SLOTS = 16_384;

export function parseCacheSize(text: string): number {
  const bytes = parseSize(text);
  if (bytes <= LARGEST_CACHE_BYTES) return bytes;
  throw new UsageError(`A host's read cache in one pool can have up to ${formatSize(LARGEST_CACHE_BYTES)}.`);
}

/** The read cache that a process's disks in one pool share. It holds only what their images do, never dirty data. */
export class PoolCache {
  readonly table: SlotTable;
  readonly files: CacheFiles;
  readonly room: Room;
  readonly slotsPerFile: number;
  private readonly rules: Rules;
  /** One for each priority and tier, and a last one for the free slots. */
  private readonly queues: SlotQueues;
  private readonly weights: number[];
  private readonly tenants = new Map<number, Tenant>();
  private readonly fileNumbers = new Set<number>();
  private readonly mostFiles: number;
  private readonly shrinking: BackgroundTask | undefined;
  private lastTenant = 0;
  private growsFromMs = 0;
  private nextTryMs = 0;

  constructor(
    private readonly env: Environment,
    pool: { path: string; capacity: number },
    directory: string,
    { policy, sizeBytes }: CacheSettings,
  ) {
    const mostBytes = policy === 'none' ? 0 : Math.min(sizeBytes, pool.capacity, LARGEST_CACHE_BYTES);
    const fileBytes = 2 ** Math.floor(Math.log2(clamp(mostBytes / 64, 16 * KiB, 32 * MiB)));
    this.slotsPerFile = fileBytes / BLOCK_BYTES;
    this.mostFiles = Math.floor(mostBytes / fileBytes);
    this.rules = RULES[policy === 'none' ? 'lru' : policy];
    this.weights = PRIORITIES.flatMap((it) => this.rules.weights.map((weight) => weight * PRIORITY_WEIGHTS[it]));
    this.table = new SlotTable(this.mostFiles * this.slotsPerFile);
    this.queues = new SlotQueues(this.mostFiles * this.slotsPerFile, this.weights.length + 1);
    this.files = new CacheFiles(env, directory, this.slotsPerFile, this.table.checksums, (file, error) =>
      this.fail(file, error),
    );
    this.room = new Room(env, pool.path, pool.capacity);
    if (!this.isOff)
      this.shrinking = repeat(env, 'fit the read cache into its pool', LOOK_EVERY_MS, () => this.makeRoom(0));
  }

  get isOff(): boolean {
    return this.mostFiles === 0;
  }

  get heldBytes(): number {
    return this.fileNumbers.size * this.fileBytes;
  }

  private get fileBytes(): number {
    return this.slotsPerFile * BLOCK_BYTES;
  }

  private get freeQueue(): number {
    return this.weights.length;
  }

  admit(priority: Priority): Tenant {
    const tenant = { id: ++this.lastTenant, priority, blocks: 0, errors: 0 };
    this.tenants.set(tenant.id, tenant);
    return tenant;
  }

  /** Frees a tenant's blocks in the background. Its id is never used again, so nobody can read them meanwhile. */
  evict(tenant: Tenant): void {
    tenant.isEvicted = true;
    const freeing = this.sweep(tenant, (slot) => this.drop(slot)).then(() => this.tenants.delete(tenant.id));
    void detach(this.env, "free a disk's cached blocks", freeing);
  }

  setPriority(tenant: Tenant, priority: Priority): void {
    if (priority === tenant.priority) return;
    tenant.priority = priority;
    const requeuing = this.sweep(tenant, (slot) => this.requeue(tenant, slot, this.tierOf(slot)));
    void detach(this.env, "change the priority of a disk's cached blocks", requeuing);
  }

  hit(tenant: Tenant, slot: number): void {
    this.requeue(tenant, slot, this.rules.afterHit[this.tierOf(slot)]!);
  }

  /** Caches a block. If it cannot, it at least drops the old contents, so that they are never served. */
  store(tenant: Tenant, block: number, data: Buffer, sectors: number, cause: 'miss' | 'write'): void {
    const { table, rules } = this;
    let slot = table.find(tenant.id, block);
    if (this.files.isBehind || sectors === 0 || tenant.isEvicted)
      return slot === undefined ? undefined : this.drop(slot);
    const tier = slot === undefined ? 0 : this.tierOf(slot);
    if (slot === undefined) {
      if ((slot = this.findFreeSlot()) === undefined) return;
      table.enter(slot, tenant.id, block);
      tenant.blocks++;
    }
    table.versions[slot]!++;
    table.sectors[slot] = sectors;
    this.files.put(slot, data);
    this.requeue(tenant, slot, cause === 'miss' ? rules.missed : rules.afterWrite[tier]!);
  }

  drop(slot: number): void {
    this.tenants.get(this.table.owners[slot]!)!.blocks--;
    this.table.remove(slot);
    this.files.forget(slot);
    this.queues.leave(slot);
    this.queues.join(slot, this.freeQueue);
  }

  /** Gives up files until a log can have this much more. */
  async makeRoom(bytes: number): Promise<void> {
    if (this.isOff || (bytes > 0 && this.heldBytes === 0)) return;
    await this.room.look(this.heldBytes);
    const removals: Promise<void>[] = [];
    while (this.heldBytes > Math.max(this.room.cacheBytes - bytes, 0)) {
      const slot = this.queues.first(this.freeQueue) ?? this.findVictim()!;
      removals.push(this.removeFile(Math.floor(slot / this.slotsPerFile)));
    }
    await Promise.all(removals);
  }

  async close(): Promise<void> {
    // Not awaited, because the task may be waiting for a pool that hangs. With no files left it has nothing to do.
    void this.shrinking?.stop();
    this.growsFromMs = Infinity;
    for (const number of this.fileNumbers) void this.removeFile(number);
    await this.files.settled();
    await this.env.files.remove(this.files.directory).catch(ignore);
  }

  private tierOf(slot: number): number {
    return this.queues.queueOf(slot) % this.rules.weights.length;
  }

  private requeue({ priority }: Tenant, slot: number, tier: number): void {
    this.queues.leave(slot);
    this.queues.join(slot, PRIORITIES.indexOf(priority) * this.rules.weights.length + tier);
  }

  private findFreeSlot(): number | undefined {
    if (this.queues.first(this.freeQueue) === undefined && !this.addFile()) {
      const victim = this.findVictim();
      if (victim !== undefined) this.drop(victim);
    }
    return this.queues.first(this.freeQueue);
  }

  private findVictim(): number | undefined {
    let victim: number | undefined;
    for (let queue = 0, highest = -1; queue < this.weights.length; queue++) {
      const slot = this.queues.first(queue);
      const score = slot === undefined ? -1 : this.queues.ageOf(slot) / this.weights[queue]!;
      if (score > highest) [victim, highest] = [slot, score];
    }
    return victim;
  }

  private addFile(): boolean {
    if (this.fileNumbers.size === this.mostFiles) return false;
    const nowMs = this.env.clock.nowMs();
    if (nowMs < Math.max(this.growsFromMs, this.nextTryMs)) return false;
    if (this.heldBytes + this.fileBytes > this.room.cacheBytes) {
      // `cacheBytes` adds up every log in the pool, which is too costly to do for each block.
      this.nextTryMs = nowMs + 1;
      return false;
    }
    let number = 0;
    while (this.fileNumbers.has(number)) number++;
    this.fileNumbers.add(number);
    this.room.claim(this.heldBytes);
    for (let at = 0; at < this.slotsPerFile; at++) this.queues.join(number * this.slotsPerFile + at, this.freeQueue);
    return true;
  }

  private removeFile(number: number): Promise<void> {
    if (!this.fileNumbers.delete(number)) return Promise.resolve();
    for (let slot = number * this.slotsPerFile; slot < (number + 1) * this.slotsPerFile; slot++) {
      if (this.table.owners[slot] !== 0) this.drop(slot);
      this.queues.leave(slot);
    }
    return this.files.remove(number);
  }

  private fail(file: number, error: unknown): void {
    const nowMs = this.env.clock.nowMs();
    if (nowMs >= this.growsFromMs)
      this.env.logger.warn({ cause: errorMessage(error) }, 'cannot write to the read cache; reads go to the datastore');
    this.growsFromMs = Math.max(this.growsFromMs, nowMs + PAUSE_AFTER_FAILURE_MS);
    const owners = new Set(this.table.owners.subarray(file * this.slotsPerFile, (file + 1) * this.slotsPerFile));
    for (const tenant of this.tenants.values()) if (owners.has(tenant.id)) tenant.errors++;
    void this.removeFile(file);
  }

  /** Visits a tenant's slots, with pauses in which requests are served. */
  private async sweep(tenant: Tenant, visit: (slot: number) => void): Promise<void> {
    const { owners } = this.table;
    for (let slot = 0; slot < owners.length && tenant.blocks > 0; slot++) {
      if (owners[slot] === tenant.id) visit(slot);
      if (slot % SWEEP_SLOTS === SWEEP_SLOTS - 1) await sleep(this.env.clock, 0);
    }
  }
}
