/**
 * Ends a move between datastores once its copy is current. It copies the snapshots' difference files to the new
 * datastore, and then switches the disk to the new files, in one change to the catalog under the image's lock.
 *
 * After the switch this owner destages nothing more. Its old image then lacks only what the log has, so it goes on
 * serving the disk until the host has reopened it.
 */
import { dirname } from 'node:path';
import { datastoresOf, pageMapOf, type PageMap, type Part } from '../catalog/page-map.js';
import {
  changeMirror,
  changeSnapshots,
  findMove,
  withoutMirror,
  type History,
  type Move,
  type Snapshot,
} from '../catalog/snapshots.js';
import { sum } from '../rate/share.js';
import { THROTTLED_REST_MS, type Throttle } from '../rate/throttle.js';
import type { DiskContext, RateShare } from '../snapshot/background-work.js';
import type { SnapshotCreation } from '../snapshot/creation.js';
import type { DifferenceChain } from '../snapshot/difference-chain.js';
import type { DifferenceFile } from '../snapshot/difference-file.js';
import { DifferenceFiles } from '../snapshot/difference-files.js';
import { differencePath } from '../snapshot/difference-paths.js';
import { SpaceGate } from '../storage/space-gate.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import type { MirrorPairs } from './mirror-pairs.js';

interface Needs extends DiskContext {
  readonly counts: { moves: number };
  readonly chain: Pick<DifferenceChain, 'files' | 'committedFile'>;
  readonly creation: Pick<SnapshotCreation, 'directory'>;
  readonly pairs: Pick<MirrorPairs, 'get'>;
}

export class MoveSwitch {
  /** The catalog names the new image, or is about to. Neither image is written until the disk has been reopened. */
  hasSwitched = false;
  /** How much of the difference files is still to be copied. */
  leftBytes = 0;
  private readonly task: BackgroundTask;
  private readonly spaceGate: SpaceGate;
  private run: { id: string; newFiles: DifferenceFiles; share: RateShare } | undefined;

  constructor(private readonly needs: Needs) {
    this.spaceGate = new SpaceGate(needs);
    this.task = needs.work.tasks.add('complete a move', () => this.step());
  }

  /** Why the move is stuck. The failures of other tasks, such as a deletion that waits for space, do not affect it. */
  get failure(): BackgroundTask['failure'] {
    const move = findMove(this.needs.history.current);
    return (move && this.needs.pairs.get(move.id)?.task.failure) ?? this.task.failure;
  }

  async close(): Promise<void> {
    const { run } = this;
    this.run = undefined;
    this.leftBytes = 0;
    run?.share.release();
    await run?.newFiles.close();
  }

  /** The move, once its copy is current. */
  private get current(): Move | undefined {
    const move = findMove(this.needs.history.current);
    return move?.state === 'current' ? move : undefined;
  }

  private async step(): Promise<RestMs> {
    const { disk, entry, history, images, work } = this.needs;
    const move = this.current;
    if (this.run?.id !== move?.id) await this.close();
    if (!move) return undefined;
    const { id, datastore } = move;
    const run = (this.run ??= {
      id,
      newFiles: new DifferenceFiles(images, { datastore, diskId: entry.record.id }, disk.log.lease),
      share: work.shareRate(datastore),
    });
    if (run.share.throttle.isInDebt) return THROTTLED_REST_MS;
    if (this.task.failure) await this.spaceGate.pass([move], this.task.failure.message);
    // The new files are listed before they are created, so that whichever owner ends the move can remove them.
    await history.change((now) => {
      const listed = findMove(now)?.files ?? [];
      const files = now.snapshots.flatMap((it) => newPathOf(it, move) ?? []).filter((it) => !listed.includes(it));
      return files.length > 0 ? changeMirror(now, id, { files: [...listed, ...files] }) : now;
    });
    await disk.destager.underLock(async () => {
      if (this.current?.id !== id || !(await this.catchUp(this.current, run.newFiles, run.share.throttle))) return;
      await this.shrinkKeptFiles(move.move);
      await this.switchOver(id);
    });
    return 0;
  }

  /** Copies a step of the difference files. Returns whether the new datastore now holds everything, durably. */
  private async catchUp(move: Move, newFiles: DifferenceFiles, throttle: Throttle): Promise<boolean> {
    const { chain, disk, history, pairs } = this.needs;
    const pair = pairs.get(move.id)!;
    const sources: { moved: Snapshot; file: DifferenceFile }[] = [];
    for (const snapshot of history.current.snapshots) {
      const path = newPathOf(snapshot, move);
      const file = path && (await chain.committedFile(snapshot));
      if (!file) continue;
      if (!move.files?.includes(path)) return false;
      sources.push({ moved: { ...snapshot, path, usedBytes: 0 }, file });
    }
    const measure = (): number =>
      sum(sources, ({ moved, file }) => file.usedBytes - (newFiles.peek(moved)?.usedBytes ?? 0));
    // A step also copies as much as was saved since the last one. Otherwise it would never catch up with a busy disk.
    let mostBytes = throttle.stepBytes + (this.leftBytes > 0 ? Math.max(measure() - this.leftBytes, 0) : 0);
    const copyAll = async (): Promise<boolean> => {
      for (const { moved, file } of sources) {
        const copy = await newFiles.make(moved);
        while (!copy.isCopyOf(file)) {
          if (mostBytes <= 0) return false;
          const bytes = await newFiles.change(copy, () => copy.copyFrom(file, Math.min(mostBytes, throttle.stepBytes)));
          throttle.spend(bytes);
          disk.destager.noteWork();
          mostBytes -= bytes;
        }
      }
      return true;
    };
    return pair
      .useWithinLimit(async (target) => (await chain.files.read(copyAll)) && (await target.flush(), true))
      .finally(() => (throttle.leftBytes = this.leftBytes = measure()));
  }

  /**
   * A spanned disk takes its size from its smallest file, so an interrupted resize can have left another file too large
   * without anyone noticing. Once the smallest file is gone, that one would set the size.
   */
  private async shrinkKeptFiles(to: PageMap): Promise<void> {
    const { disk, entry, images } = this.needs;
    for (const { image } of entry.record.shared.span?.parts ?? [])
      if (to.parts.some((it) => it.image === image)) await images.shrinkImage?.(image, disk.sizeBytes);
  }

  private async switchOver(id: string): Promise<void> {
    const { chain, counts, creation, disk, entry, env, history } = this.needs;
    if (!this.current) return;
    const { datastore, image, move: to } = this.current;
    const from = pageMapOf(entry.record);
    const decide = (now: History): History => {
      const latest = this.current;
      if (latest?.id !== id) return now;
      this.hasSwitched = true;
      creation.directory = dirname(latest.image);
      // A deleted snapshot's file may have been removed after a part of it was copied. That part must not count.
      const isMoved = (it: Snapshot): boolean => !!newPathOf(it, latest) && (!it.isDeleting || !!chain.files.peek(it));
      const { snapshots } = changeSnapshots(now, (it) => isMoved(it) && { path: newPathOf(it, latest)! });
      const kept = [...latest.move.parts.map((it) => it.image), ...snapshots.map((it) => it.path)];
      const stale: Part[] = [
        ...(disk.parts.image.tryLockRound ? from.parts : []),
        ...now.snapshots.map(({ path }) => ({ datastore: from.parts[0]!.datastore, image: path })),
        ...(latest.files ?? []).map((image) => ({ datastore: latest.datastore, image })),
      ].filter(({ image }) => !kept.includes(image));
      return {
        ...withoutMirror(now, id),
        snapshots,
        stale: [...(now.stale ?? []), ...stale],
        hasVacatedPages: latest.move.parts.length > 1,
      };
    };
    await history.change(decide, {
      image,
      settings: () => ({ datastore, span: to.parts.length > 1 ? to : undefined }),
    });
    if (!this.hasSwitched) return;
    // Whatever kept the old image from taking rounds no longer matters, so writes wait for the new one afresh.
    disk.destager.noteProgress();
    // This is not awaited, because stopping waits for the image's lock, which the caller holds.
    void disk.destager.stop();
    counts.moves++;
    env.logger.info({ datastores: datastoresOf(to) }, 'moved the image');
  }
}

/**
 * The path to which a move copies a snapshot's difference file, or `undefined` if the file is in that directory
 * already. The name changes too, because two different paths may lead to the same directory.
 */
function newPathOf({ id, name, path }: Snapshot, move: Move): string | undefined {
  if (dirname(path) === dirname(move.image)) return undefined;
  return differencePath(dirname(move.image), move.disk, { name, id: id.slice(0, 6) + move.id.slice(0, 6) });
}
