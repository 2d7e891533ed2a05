/**
 * The journal makes a batch atomic. The batch is written to it and committed before the image is touched, so the datastore
 * alone always has either the image as it was, or all that it takes to complete the batch.
 *
 * A committed journal must never be applied over newer data. So it is retired, or taken out of the catalog, before any
 * later change reaches the image. An owner uses one file for batch after batch, and never writes a batch to another
 * owner's file. Each file has a name of its own, so a replaced owner that removes its file late removes no other.
 */
import { dirname, isAbsolute, join } from 'node:path';
import type { Image } from '../datastore/file-device.js';
import type { FileDriver } from '../datastore/image-driver.js';
import type { Environment } from '../io/environment.js';
import { BLOCK_BYTES } from '../io/files.js';
import type { Lease } from '../log/lease.js';
import { timedOut } from '../util/call-limiter.js';
import { finishesWithin } from '../util/clock.js';
import { assert, errorCode, errorMessage, ignoreUnlessBug, IoError, isBug } from '../util/errors.js';
import { NewerFormatError } from '../util/format.js';
import { Semaphore } from '../util/parallel.js';
import { detach } from '../util/task.js';
import { formatSize, KiB, roundUp } from '../util/units.js';
import type { Batch } from './batch.js';
import { JournalFile } from './journal-file.js';
import { CHUNK_ENTRY_BYTES, encodeCommit, sealChunk, type ChunkLayout, type Commit } from './journal-format.js';
import type { Transfer } from './transfer.js';

/** How a disk's journals are reached and named. */
export interface JournalPlace {
  readonly driver: FileDriver;
  readonly datastore?: string;
  /** A journal's path up to its key. It is left out where the datastore has no directory for one. */
  readonly prefix: string | undefined;
}

/** The journal's entry in the disk's record. */
export interface JournalListing {
  readonly catalogPath: string;
  readonly diskId: string;
  /** What an earlier owner has left there. */
  readonly inherited: string | undefined;
  /** Whether the catalog's format level has journals. */
  isAllowed(): boolean;
  store(path: string | undefined): Promise<unknown>;
}

/** The file grows in steps of this, which also leaves room for the chunks' padding. */
const GROWTH_BYTES = 64 * KiB;
const CATALOG_LIMIT_MS = 5000;

/** A path in the record may be relative, so that a standalone disk can be moved together with its catalog. */
export function journalPath(catalogPath: string, stored: string): string {
  return isAbsolute(stored) ? stored : join(catalogPath, stored);
}

/** Where a method says "under the lock", its caller holds the image's lock. */
export class Journal {
  /** The catalog named a file that was gone, so the image may hold a part of a batch whose end nobody knows. */
  wasLost = false;
  /**
   * - `unread`: an earlier owner's file, of which nothing is known yet.
   * - `live`: the file commits a batch, or may do so after a power cut.
   * - `free`: there is no file, or it durably commits nothing.
   */
  private state: 'unread' | 'live' | 'free';
  private file: JournalFile | undefined;
  /** This owner has made the file, and has not begun to remove it. */
  private isOwn = false;
  /** What the earlier owner's file commits, for as long as that file has its reserve. */
  private reserving: Commit | undefined;
  private readonly listingTurns = new Semaphore();
  private sizeBytes = 0;
  /** The batch that is being written, and where its next chunk goes. */
  private writing: (Omit<Commit, 'witnesses'> & { position: number; reserveBytes: number }) | undefined;

  constructor(
    private readonly env: Environment,
    private readonly place: JournalPlace,
    private readonly listing: JournalListing,
    private readonly lease: Lease,
    private readonly watch: (device: Image) => Image,
  ) {
    this.file = listing.inherited === undefined ? undefined : this.fileAt(listing.inherited);
    this.state = this.file ? 'unread' : 'free';
  }

  get isAvailable(): boolean {
    return this.place.prefix !== undefined && this.listing.isAllowed();
  }

  get hasFile(): boolean {
    return this.file !== undefined;
  }

  get isUnread(): boolean {
    return this.state === 'unread';
  }

  /** Whether changes beyond the journal's batch may go to the image. */
  get isSettled(): boolean {
    return this.state === 'free';
  }

  /** Whether the file lies where the image was before a move. */
  get isLeftBehind(): boolean {
    const { file, listing, place } = this;
    return !!file && dirname(file.path) !== dirname(journalPath(listing.catalogPath, `${place.prefix ?? ''}key`));
  }

  /** Under the lock: gives what an earlier owner has committed. */
  async readInherited(): Promise<Commit | undefined> {
    const { path } = this.file!;
    const found = await this.file!.readCommit(this.isLeftBehind).catch((error: unknown) => {
      if (isBug(error) || error instanceof NewerFormatError) throw error;
      const fix = 'The log has all of its data, so if that lasts, delete the file or unmount its datastore';
      throw new IoError(
        errorCode(error) ?? 'EIO',
        `cannot use the last owner's journal ${path}: ${errorMessage(error)}. ${fix}`,
      );
    });
    this.wasLost = found === 'absent';
    if (this.wasLost) this.env.logger.info({ path }, "the last owner's journal is gone");
    this.state = 'live';
    return (this.reserving = found === 'absent' ? undefined : found);
  }

  /** Makes room for a batch, and for a reserve that the image can have if the datastore fills after the commit. */
  async begin(batch: Batch): Promise<void> {
    assert(this.isSettled, 'a journal holds one batch at a time');
    const { endSequence, netBytes } = batch;
    const bytes = BLOCK_BYTES + batch.calls * CHUNK_ENTRY_BYTES + 2 * netBytes;
    if (!this.file) await this.create(bytes);
    await this.grow(bytes);
    const { sequence } = batch.first;
    this.writing = { sequence, endSequence, chunks: 0, position: BLOCK_BYTES, reserveBytes: netBytes };
  }

  /** Under the lock: durably adds a chunk whose data is in place. */
  async append(layout: ChunkLayout, { blocks: chunk, isInOrder }: Transfer): Promise<void> {
    const writing = this.writing!;
    const position = writing.position + chunk.length;
    await this.grow(position + writing.reserveBytes);
    sealChunk(this.file!.id, writing.endSequence, writing.chunks, layout, chunk);
    await this.file!.write(writing.position, chunk, isInOrder);
    this.writing = { ...writing, chunks: writing.chunks + 1, position };
  }

  /** Under the lock. From the first attempt on, the batch must be finished. */
  async commit(witnesses: Commit['witnesses']): Promise<void> {
    this.state = 'live';
    await this.file!.write(0, encodeCommit(this.file!.id, { ...this.writing!, witnesses }));
  }

  /**
   * Ends the journal's batch, which the checkpoint must have passed. Any earlier, and a later owner would put a shorter
   * batch over this one.
   * @param underLock runs work under the image's lock
   */
  async retire(underLock: (work: () => Promise<void>) => Promise<void>): Promise<void> {
    const erase = async (): Promise<void> => {
      await this.file!.erase();
      this.state = 'free';
    };
    this.writing = this.reserving = undefined;
    // An earlier owner's file is erased too, since its removal may fail and an old catalog may then name it again.
    await underLock(erase).catch(ignoreUnlessBug);
    if (this.isSettled && this.isOwn) return;
    await this.removeAndUnlist(this.file!);
    this.forgetFile();
  }

  /** Gives back the space of a settled journal. Nothing depends on that, so nothing waits for it. */
  drop(): void {
    assert(this.isSettled, 'a journal is dropped only once it commits nothing');
    if (this.file) void detach(this.env, 'take the journal out of the catalog', this.removeAndUnlist(this.file));
    this.forgetFile();
  }

  /** For a datastore that is full: frees all of the file that no committed batch needs. */
  async giveUpSpace(): Promise<void> {
    const { file, reserving, writing } = this;
    if (reserving) await file!.giveUpReserve(reserving);
    this.reserving = undefined;
    if (!file || !this.isOwn) return;
    if (this.state === 'free') return this.drop();
    if (!writing || this.sizeBytes <= writing.position) return;
    await this.place.driver.shrinkImage?.(file.path, writing.position);
    this.sizeBytes = writing.position;
    await file.close();
  }

  /** @param isSpent the disk is drained, and the caller takes the journal out of the catalog */
  async close(isSpent: boolean): Promise<void> {
    const { env, file } = this;
    await (isSpent ? file?.remove(env) : file?.close());
  }

  private forgetFile(): void {
    this.file = this.writing = undefined;
    this.isOwn = false;
    this.state = 'free';
  }

  /** The changes to the catalog take turns, so that one which is late cannot undo the next. */
  private removeAndUnlist(file: JournalFile): Promise<unknown> {
    this.isOwn = false;
    return this.listingTurns.take(() => file.remove(this.env).then(() => this.listing.store(undefined)));
  }

  private fileAt(stored: string): JournalFile {
    const { driver, datastore } = this.place;
    const { catalogPath, diskId } = this.listing;
    return new JournalFile(driver, { datastore, diskId }, this.lease, journalPath(catalogPath, stored), this.watch);
  }

  /** The catalog names the file before it exists, so that no file is ever forgotten. */
  private async create(wantedBytes: number): Promise<void> {
    const stored = `${this.place.prefix}${this.env.randomId()}.journal`;
    const file = this.fileAt(stored);
    await this.checkRoom(file.path, wantedBytes);
    this.file = file;
    // A catalog that hangs must not stop destaging.
    const listed = this.listingTurns.take(() => this.listing.store(stored));
    if (!(await finishesWithin(this.env.clock, CATALOG_LIMIT_MS, listed)))
      throw timedOut('the catalog', CATALOG_LIMIT_MS);
    await this.place.driver.createImage(file.path, BLOCK_BYTES);
    // If this owner was replaced meanwhile, its successor may have found no file, and taken the name out of the catalog.
    await this.lease.held().catch(async (error: unknown) => {
      await file.remove(this.env);
      throw error;
    });
    this.isOwn = true;
    this.sizeBytes = 0;
  }

  private async grow(leastBytes: number): Promise<void> {
    if (leastBytes <= this.sizeBytes) return;
    const { driver } = this.place;
    const { path } = this.file!;
    const sizeBytes = roundUp(leastBytes * 1.125, GROWTH_BYTES);
    const added = { offset: this.sizeBytes, length: sizeBytes - this.sizeBytes };
    await this.checkRoom(path, added.length);
    await this.file!.close();
    await driver.growImage(path, sizeBytes);
    await driver.allocateImage?.(path, [added]);
    this.sizeBytes = sizeBytes;
  }

  /** An attempt that is bound to fail would briefly fill the datastore for its other disks too. */
  private async checkRoom(path: string, bytes: number): Promise<void> {
    const freeBytes = await this.env.files.freeBytes(dirname(path));
    if (freeBytes >= bytes) return;
    const problem = `${dirname(path)} has no room for ${formatSize(bytes)} of journal`;
    throw new IoError('ENOSPC', problem);
  }
}
