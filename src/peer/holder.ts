/** Carries out the requests that come on one connection, on the replicas in one of this host's pools. */
import { dirname, join } from 'node:path';
import { borrow, ZEROES } from '../io/buffers.js';
import { BLOCK_BYTES, makeDurableDirectory, type Files, type PoolFile } from '../io/files.js';
import type { HostPool, LogUse, ReplicaId } from '../log/log-pool.js';
import type { Grant } from '../rate/share.js';
import type { Clock } from '../util/clock.js';
import { ignore, IoError } from '../util/errors.js';
import { LONGEST_MESSAGE_BYTES } from './frames.js';
import type { Request, RequestOf } from './messages.js';
import { pathOf } from './names.js';
import { Seals } from './seals.js';

/** A log keeps a file open for each of its segments. */
const MOST_OPEN_FILES = 65_536;

/** One of this host's pools, as it offers it to others. */
export interface OfferedPool extends HostPool {
  readonly path: string;
  check(replica: ReplicaId, use?: LogUse, isForPeer?: boolean): Promise<Grant | undefined>;
}

export interface Outcome {
  readonly result?: unknown;
  /** Borrowed memory. */
  readonly data?: Buffer;
}

interface Replica {
  readonly files: Files;
  readonly directory: string;
}

type OnFile = Exclude<Extract<Request, { handle: number }>, { op: 'open' }>;
type OnNames = Exclude<Extract<Request, { logId: string }>, { op: 'check' | 'release' }>;

export class Holder {
  private readonly open = new Map<number, { file: PoolFile; replica: Replica; isWritable: boolean }>();
  private readonly seals: Seals;

  constructor(
    clock: Clock,
    private readonly pool: OfferedPool,
  ) {
    this.seals = new Seals(clock);
  }

  async carryOut(request: Request, data: Buffer | undefined): Promise<Outcome> {
    const { pool } = this;
    if (request.op === 'admit') return { result: await pool.admit(request) };
    if (request.op === 'check') return { result: await pool.check(request, request.use, true) };
    if (request.op === 'release') return { result: await pool.release(request) };
    return 'logId' in request ? { result: await this.onNames(request) } : this.onFile(request, data);
  }

  /** Call it when no request is under way. */
  async close(): Promise<void> {
    for (const { file } of this.open.values()) await file.close().catch(ignore);
    this.open.clear();
  }

  /**
   * Each change to a name is synced before it is answered. Otherwise this host could lose power and come back between the change
   * and the owner's sync, and that sync would then succeed.
   */
  private async onNames(request: OnNames): Promise<unknown> {
    const replica = this.pool.locate({ logId: request.logId, path: this.pool.path });
    const { files, directory } = replica;
    if (request.op === 'free') return files.freeBytes(directory);
    // A sealed owner may still open its fence file, since that is where it learns of the seal.
    const isChange = request.op !== 'open' || request.mode === 'create';
    if (isChange && 'by' in request && request.by) await this.seals.check(replica, request.by);
    const path = join(directory, pathOf(request));
    switch (request.op) {
      case 'list':
        return listWithinLimit(files, path);
      case 'makeDirectory':
        return makeDurableDirectory(files, path);
      case 'syncDirectory':
        return files.syncDirectory(path);
      case 'remove':
        return files.remove(path);
      case 'rename': {
        const [from, to] = [request.from, request.to].map((file) => join(directory, pathOf({ ...request, file })));
        await files.rename(from!, to!);
        return files.syncDirectory(path);
      }
      case 'open':
        return this.openFile(replica, path, request);
    }
  }

  private async openFile(replica: Replica, path: string, { handle, mode }: RequestOf<'open'>): Promise<void> {
    if (this.open.size >= MOST_OPEN_FILES) throw new IoError('EMFILE', `a peer may open ${MOST_OPEN_FILES} files`);
    this.refuseIfInUse(handle);
    const file = await replica.files.open(path, mode);
    try {
      if (mode === 'create') await replica.files.syncDirectory(dirname(path));
      this.refuseIfInUse(handle);
      this.open.set(handle, { file, replica, isWritable: mode !== 'read' });
    } catch (error) {
      await file.close().catch(ignore);
      throw error;
    }
  }

  private refuseIfInUse(handle: number): void {
    if (this.open.has(handle)) throw new IoError('EINVAL', 'that handle is in use');
  }

  private async onFile(request: OnFile, data: Buffer | undefined): Promise<Outcome> {
    const found = this.open.get(request.handle);
    if (!found) throw new IoError('EBADF', 'no file is open under that handle');
    const { file, replica, isWritable } = found;
    switch (request.op) {
      case 'size':
        return { result: await file.size() };
      case 'read': {
        const blocks = borrow(request.length);
        await file.read(blocks, request.position);
        return { data: blocks };
      }
      case 'sync':
        return { result: await file.sync() };
      case 'close':
        this.open.delete(request.handle);
        return { result: await file.close() };
    }
    if (!isWritable) throw new IoError('EBADF', 'that file was opened only for reading');
    if (request.by) await this.seals.check(replica, request.by);
    if (request.op === 'allocate') return { result: await file.allocate(request.bytes) };
    const blocks = request.op === 'zero' ? ZEROES.subarray(0, request.length) : data;
    if (!blocks || blocks.length % BLOCK_BYTES !== 0) throw new IoError('EINVAL', 'a write must bring whole blocks');
    return { result: await file.write(blocks, request.position) };
  }
}

/** A reply that is too long would end the connection, which other logs share. */
async function listWithinLimit(files: Files, path: string): Promise<string[]> {
  const result = await files.list(path);
  if (Buffer.byteLength(JSON.stringify({ result })) <= LONGEST_MESSAGE_BYTES.reply) return result;
  throw new IoError('EOVERFLOW', `${path} holds too many files to list`);
}
