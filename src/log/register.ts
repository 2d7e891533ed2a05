import { join } from 'node:path';
import { readUint64, withAligned, writeUint64 } from '../io/buffers.js';
import { BLOCK_BYTES, type Files, type PoolFile } from '../io/files.js';
import { closeOnFailure, ignore, unlessMissing } from '../util/errors.js';
import { ignoreUnlessNewer } from '../util/format.js';
import { allEnded, Semaphore } from '../util/parallel.js';
import { FRAME_BYTES, FrameKind, makeStamp, openFrame, refuseNewerFrame, sealFrame } from './frame.js';
import { compareMarks, epochDirectory, type Epoch, type Mark, type StoredLog } from './layout.js';
import { pathOf, readWhatIsReadable } from './readable.js';
import { eachReplica } from './replicated-files.js';

/**
 * `head`: the epoch's last segment, the sequence number below which every record was acknowledged, and the log's clock.
 * `checkpoint`: the first segment and record that are not yet durable in the image.
 * `issued`: the first record that no destage round has touched.
 */
type RegisterName = 'head' | 'checkpoint' | 'issued';

const MARK_BYTES = 24;
const SLOTS = [0, 1];
const REGISTER_BYTES = SLOTS.length * BLOCK_BYTES;

export function registerPath(log: StoredLog, epoch: Epoch, name: RegisterName): string {
  return join(epochDirectory(log, epoch), name);
}

/**
 * A small file that holds one mark, twice. Each new mark is written to both slots, one after the other. So a torn write
 * leaves one slot whole, and later damage to one slot cannot bring back an old mark, such as a checkpoint whose segments
 * have been recycled.
 */
export class Register {
  private readonly turns = new Semaphore();
  /** After a failed write this is the slot that may be torn, and the other must not be touched before it is whole. */
  private nextSlot = 0;

  private constructor(
    private readonly file: PoolFile,
    private readonly kind: FrameKind,
    private readonly stamp: Buffer,
  ) {}

  static async create(files: Files, log: StoredLog, epoch: Epoch, name: RegisterName, mark: Mark): Promise<Register> {
    const file = await files.open(registerPath(log, epoch, name), 'create');
    const register = new Register(file, FrameKind[name], makeStamp(log.diskId, epoch, 0));
    // Nothing relies on a new file yet, so one write does for both slots.
    const write = (blocks: Buffer): Promise<void> => {
      for (const slot of SLOTS) register.encode(mark, blocks.subarray(slot * BLOCK_BYTES, (slot + 1) * BLOCK_BYTES));
      return file.write(blocks, 0);
    };
    await closeOnFailure(file, () => withAligned(REGISTER_BYTES, write));
    return register;
  }

  /** @param onDurable called as soon as one slot has the mark */
  store(mark: Mark, onDurable: () => void = ignore): Promise<void> {
    return this.turns.take(() =>
      withAligned(BLOCK_BYTES, async (block) => {
        this.encode(mark, block);
        for (let left = SLOTS.length; left > 0; left--) {
          await this.file.write(block, this.nextSlot * BLOCK_BYTES);
          this.nextSlot = (this.nextSlot + 1) % SLOTS.length;
          onDurable();
        }
      }),
    );
  }

  close(): Promise<void> {
    return this.turns.take(() => this.file.close());
  }

  private encode(mark: Mark, block: Buffer): void {
    block.fill(0);
    block.writeUInt32BE(mark.epoch, FRAME_BYTES);
    block.writeUInt32BE(mark.segment, FRAME_BYTES + 4);
    writeUint64(block, mark.sequence, FRAME_BYTES + 8);
    writeUint64(block, mark.timeMs, FRAME_BYTES + 16);
    sealFrame(block, this.kind, this.stamp, MARK_BYTES);
  }
}

/** Fails if a newer Forebay wrote one of the small files that a reader of the log might not otherwise open. */
export async function refuseNewerEpoch(files: Files, log: StoredLog, epoch: Epoch): Promise<void> {
  const names = ['head', 'issued', 'fence'] as const;
  await allEnded(names.map((name) => readRegister(files, log, epoch, name).catch(ignoreUnlessNewer)));
}

/** Gives the mark, or else words for what is wrong with the file, such as "is missing". One whole slot is enough. */
export async function readRegister(
  files: Files,
  log: StoredLog,
  epoch: Epoch,
  name: RegisterName | 'fence',
): Promise<Mark | string> {
  const path = join(epochDirectory(log, epoch), name);
  const file = await unlessMissing(files.open(path, 'read'));
  if (!file) return 'is missing';
  try {
    const stamp = makeStamp(log.diskId, epoch, 0);
    const found = await eachReplica(file, (it) => readMarks(it, pathOf(it, path), FrameKind[name], stamp));
    const highest = found
      .flatMap(({ marks }) => marks)
      .sort(compareMarks)
      .at(-1);
    return highest ?? (found.every(({ isReadable }) => isReadable) ? 'is damaged' : 'cannot be read');
  } finally {
    await file.close();
  }
}

async function readMarks(
  file: PoolFile,
  path: string,
  kind: FrameKind,
  stamp: Buffer,
): Promise<{ marks: Mark[]; isReadable: boolean }> {
  const sizeBytes = await file.size();
  if (sizeBytes < BLOCK_BYTES) return { marks: [], isReadable: true };
  // A file of another size is read too, since it may be a newer version's.
  return withAligned(sizeBytes < REGISTER_BYTES ? BLOCK_BYTES : REGISTER_BYTES, async (blocks) => {
    const isReadable = (await readWhatIsReadable(file, blocks, 0)) < 0;
    for (const slot of SLOTS) refuseNewerFrame(path, blocks, slot * BLOCK_BYTES, stamp);
    if (sizeBytes !== REGISTER_BYTES) return { marks: [], isReadable: true };
    const bodies = SLOTS.map((slot) => openFrame(blocks, slot * BLOCK_BYTES, kind, stamp));
    return { marks: bodies.flatMap((body) => (body?.length === MARK_BYTES ? [readMark(body)] : [])), isReadable };
  });
}

function readMark(body: Buffer): Mark {
  return {
    epoch: body.readUInt32BE(0),
    segment: body.readUInt32BE(4),
    sequence: readUint64(body, 8),
    timeMs: readUint64(body, 16),
  };
}
