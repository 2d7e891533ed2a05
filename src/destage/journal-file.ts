import { JOURNAL_NAME } from '../catalog/record.js';
import type { Image, Sharing } from '../datastore/file-device.js';
import type { FileDriver } from '../datastore/image-driver.js';
import { whileLocked } from '../datastore/while-locked.js';
import { writeOutInPieces, type BlockDevice } from '../io/block-device.js';
import { giveBack } from '../io/buffers.js';
import { BLOCK_BYTES } from '../io/files.js';
import { claimedFrameBytes } from '../log/frame.js';
import type { Lease } from '../log/lease.js';
import { errorMessage, ForebayError, ignore, ignoreUnlessBug, isOutOfSpace, unlessMissing } from '../util/errors.js';
import { retryBriefly } from '../util/outcome.js';
import type { TaskEnvironment } from '../util/task.js';
import { MiB, roundUp } from '../util/units.js';
import { decodeCommit, encodeCommit, openChunk, type Commit, type JournalId } from './journal-format.js';
import { Transfer } from './transfer.js';

/** No step comes near this, so a chunk that claims more is damaged. */
const LARGEST_CHUNK_BYTES = 64 * MiB;

/**
 * One journal's file. Each use takes the file's own lock and then checks the lease, as a round does with the image, so a
 * replaced owner can no more write to it than to the image.
 */
export class JournalFile {
  readonly id: JournalId;
  private device: Image | undefined;

  /** @param watch wraps the file each time that it is opened */
  constructor(
    private readonly driver: FileDriver,
    private readonly sharing: Sharing,
    private readonly lease: Lease,
    readonly path: string,
    private readonly watch = (device: Image): Image => device,
  ) {
    this.id = { diskId: sharing.diskId, key: JOURNAL_NAME.exec(path)![1]! };
  }

  /** A file that somebody has emptied counts as gone. */
  async exists(): Promise<boolean> {
    return ((await unlessMissing(this.open()))?.sizeBytes ?? 0) >= BLOCK_BYTES;
  }

  /**
   * Gives `absent` if there is no such file.
   * @param mayBeFull the disk has left the file's datastore, which may never have room again even to overwrite a block
   */
  async readCommit(mayBeFull = false): Promise<Commit | 'absent' | undefined> {
    const read = async (device: Image): Promise<Commit | undefined> => {
      const commit = decodeCommit(this.id, await device.read(0, BLOCK_BYTES), this.path);
      if (!commit) return undefined;
      // Its writer may have been killed before the sync, and nothing may be applied that a power cut could uncommit.
      await writeDurably(device, 0, encodeCommit(this.id, commit)).catch((error: unknown) => {
        if (!mayBeFull || !isOutOfSpace(error)) throw error;
        return device.flush();
      });
      return commit;
    };
    return (await this.exists()) ? this.use(read) : 'absent';
  }

  /** Returns once the bytes are durable. */
  write(position: number, bytes: Buffer, isInPieces = false): Promise<void> {
    return this.use((device) => writeDurably(device, position, bytes, isInPieces));
  }

  /** Returns once the file durably commits nothing. */
  erase(): Promise<void> {
    return this.write(0, Buffer.alloc(BLOCK_BYTES));
  }

  /** Frees the reserve behind a committed batch, for the image to use. It reads the whole batch to find its end. */
  async giveUpReserve(commit: Commit): Promise<void> {
    await this.use((device) => this.verifyAndShrink(device, commit));
    await this.close();
  }

  /** Applies a committed batch to the image, from the journal alone. If any chunk is damaged, it applies nothing. */
  replay(commit: Commit, image: BlockDevice): Promise<void> {
    return this.use(async (device) => {
      await this.verifyAndShrink(device, commit);
      await this.forEachChunk(device, commit, (transfer) => transfer.attempt(image, ignore));
    });
  }

  /** Never fails, because a journal that the catalog does not name does no harm. */
  async remove({ clock, logger }: TaskEnvironment): Promise<void> {
    await this.close();
    await retryBriefly(clock, () => this.driver.removeImage(this.path)).catch((error: unknown) => {
      ignoreUnlessBug(error);
      logger.warn({ path: this.path, cause: errorMessage(error) }, 'cannot remove a spent journal; delete it by hand');
    });
  }

  /** The next use opens the file again, and so sees its present size. */
  async close(): Promise<void> {
    const { device } = this;
    this.device = undefined;
    await device?.close().catch(ignore);
  }

  private async open(): Promise<Image> {
    return (this.device ??= this.watch(await this.driver.openImage(this.path, this.sharing)));
  }

  private async use<T>(work: (device: Image) => Promise<T>): Promise<T> {
    const device = await this.open();
    try {
      return await whileLocked(device, this.path, this.lease, () => work(device));
    } catch (error) {
      // After a lost NFS lease, only a new descriptor works.
      await this.close();
      throw error;
    }
  }

  private async verifyAndShrink(device: Image, commit: Commit): Promise<void> {
    const end = await this.forEachChunk(device, commit, () => Promise.resolve());
    await this.driver.shrinkImage?.(this.path, end).catch(ignoreUnlessBug);
  }

  /** Gives the position after the last chunk. */
  private async forEachChunk(
    device: Image,
    commit: Commit,
    visit: (chunk: Transfer) => Promise<void>,
  ): Promise<number> {
    let position = BLOCK_BYTES;
    for (let index = 0; index < commit.chunks; index++) {
      const mostBytes = Math.min(device.sizeBytes - position, LARGEST_CHUNK_BYTES);
      const start = mostBytes >= BLOCK_BYTES ? await device.read(position, BLOCK_BYTES) : undefined;
      const bytes = start ? roundUp(claimedFrameBytes(start), BLOCK_BYTES) : Infinity;
      const chunk = bytes <= mostBytes ? await device.read(position, bytes) : undefined;
      const layout = chunk && openChunk(this.id, commit.endSequence, index, chunk, this.path);
      if (!layout) throw new ForebayError(`${this.path} is damaged at byte ${position}`);
      await visit(new Transfer(commit.sequence, layout.operations, chunk));
      giveBack(chunk);
      position += bytes;
    }
    return position;
  }
}

async function writeDurably(device: Image, position: number, bytes: Buffer, isInPieces = false): Promise<void> {
  await device.write(position, bytes);
  if (isInPieces) await writeOutInPieces(device, position, bytes.length);
  await device.flush();
}
