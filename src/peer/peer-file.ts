/** One open file of a replica on another host. It outlives the connection, and is opened again on the next one. */
import { giveBack, ZEROES } from '../io/buffers.js';
import type { OpenMode, PoolFile } from '../io/files.js';
import { errorCode, ignore, IoError } from '../util/errors.js';
import { retry } from '../util/retry.js';
import { pieces } from '../util/units.js';
import { PeerUnreachableError, type Answer, type PeerConnection } from './connection.js';
import { LARGEST_DATA_BYTES } from './frames.js';
import { resultOf, type Request } from './messages.js';
import type { EpochId, FileId } from './names.js';
import type { PeerLink } from './peer-link.js';

const READ_AGAIN_MS = 100;
/** The errno that NFS gives for an open file that is gone. A lease ends on it. */
const ESTALE = -116;

/** What a file shares with the others of its replica. */
export interface PeerReplica {
  readonly logId: string;
  /** The caller's own epoch, once its fence file is written. */
  ownEpoch: EpochId | undefined;
  readonly openFiles: Set<PeerFile>;
}

let lastHandle = 0;

export class PeerFile implements PoolFile {
  private readonly handle = ++lastHandle;
  private opening: { readonly connection: PeerConnection; readonly done: Promise<unknown> } | undefined;
  /** The connection on which it was first opened. */
  private first: PeerConnection | undefined;
  private isClosed = false;

  /** @param file changes when the file is renamed */
  constructor(
    private readonly link: PeerLink,
    private readonly replica: PeerReplica,
    readonly epoch: EpochId,
    public file: FileId,
    private readonly mode: Exclude<OpenMode, 'scratch'>,
  ) {}

  async open(): Promise<this> {
    this.first = await this.reach();
    this.replica.openFiles.add(this);
    return this;
  }

  async size(): Promise<number> {
    return resultOf('size', await this.ask({ op: 'size', handle: this.handle }));
  }

  async read(buffer: Buffer, position: number): Promise<void> {
    for (const [at, length] of pieces(0, buffer.length, LARGEST_DATA_BYTES)) {
      const { data } = await this.askPatiently({ op: 'read', handle: this.handle, position: position + at, length });
      if (data?.length !== length) throw new IoError('EPROTO', 'a peer answered a read with too few bytes or too many');
      data.copy(buffer, at);
      giveBack(data);
    }
  }

  async write(buffer: Buffer, position: number): Promise<void> {
    const { handle, replica } = this;
    const isZeroes = buffer.buffer === ZEROES.buffer;
    // Anybody may seal an epoch, even its own owner after somebody else has.
    const by = isZeroes && this.file === 'fence' ? undefined : replica.ownEpoch;
    for (const [at, length] of pieces(0, buffer.length, LARGEST_DATA_BYTES)) {
      const where = { handle, position: position + at, by };
      // Each new segment is filled with zeroes once. Sending those would double the traffic.
      if (isZeroes) await this.ask({ op: 'zero', ...where, length });
      else await this.ask({ op: 'write', ...where }, buffer.subarray(at, at + length));
    }
    if (this.file === 'fence' && this.mode === 'create') replica.ownEpoch = this.epoch;
  }

  async allocate(bytes: number): Promise<boolean> {
    return resultOf(
      'allocate',
      await this.ask({ op: 'allocate', handle: this.handle, bytes, by: this.replica.ownEpoch }),
    );
  }

  /** Between two connections the other host may have lost power, and with it what the sync would be taken to cover. */
  async sync(): Promise<void> {
    const connection = await this.reach();
    if (connection !== this.first) throw new IoError('EIO', 'the connection to a peer ended before a sync');
    await connection.ask({ op: 'sync', handle: this.handle });
  }

  /** The other host closes the files of a connection that has ended, so this needs no answer. */
  close(): Promise<void> {
    const { handle, opening } = this;
    this.isClosed = true;
    this.replica.openFiles.delete(this);
    opening?.done.then(() => opening.connection.ask({ op: 'close', handle })).catch(ignore);
    return Promise.resolve();
  }

  /**
   * A guest may be waiting for a segment of the only replica, and would get an error where a short wait would do. If there is
   * another replica, this one is given up meanwhile, and nobody waits for the read any more.
   */
  private askPatiently(request: Request): Promise<Answer> {
    const { clock, settings } = this.link;
    if (typeof this.file === 'string') return this.ask(request);
    const untilMs = clock.nowMs() + settings.ioTimeoutMs;
    return retry(clock, () => this.ask(request), {
      giveUp: (error) => !(error instanceof PeerUnreachableError) || !this.link.mayConnect || clock.nowMs() >= untilMs,
      pauseMs: () => READ_AGAIN_MS,
    });
  }

  private async ask(request: Request, data?: Buffer): Promise<Answer> {
    return (await this.reach()).ask(request, data);
  }

  /** Gives a connection on which the file is open. */
  private async reach(): Promise<PeerConnection> {
    const connection = await this.link.connection();
    if (this.isClosed) throw new IoError('EBADF', 'a file on a peer was used after it was closed');
    if (this.opening?.connection !== connection) this.opening = { connection, done: this.openOn(connection) };
    await this.opening.done;
    return connection;
  }

  private async openOn(connection: PeerConnection): Promise<void> {
    const { epoch, file, handle, replica } = this;
    const wasOpen = this.first !== undefined;
    const mode = wasOpen && this.mode === 'create' ? 'update' : this.mode;
    try {
      await connection.ask({ op: 'open', handle, logId: replica.logId, epoch, file, mode, by: replica.ownEpoch });
    } catch (error) {
      if (this.opening?.connection === connection) this.opening = undefined;
      if (!wasOpen || errorCode(error) !== 'ENOENT') throw error;
      throw Object.assign(new IoError('ESTALE', 'a file of the log was removed on a peer'), { errno: ESTALE });
    }
  }
}
