/** Ends a move between datastores once its copy is current: brings the difference files over, and switches. */
import { dirname } from 'node:path';
import { datastoresOf, pageMapOf } from '../catalog/page-map.js';
import type { Part } from '../catalog/page-map.js';
import { changeMirror, changeSnapshots, findMove } from '../catalog/snapshots.js';
import type { History, Move, Snapshot } from '../catalog/snapshots.js';
import type { BackgroundTask, RestMs } from '../util/task.js';
import { sum } from '../rate/share.js';
import { THROTTLED_REST_MS } from '../rate/throttle.js';
import type { Throttle } from '../rate/throttle.js';
import type { DifferenceFile } from '../snapshot/difference-file.js';
import type { DifferenceFiles } from '../snapshot/difference-files.js';
import type { SnapshotManager, Share } from '../snapshot/manager.js';
import { differenceDirectory, differencePath, openDifferenceFiles } from '../snapshot/difference-paths.js';
import { SpaceGate } from '../storage/space-gate.js';
import { cutToSize } from './move-targets.js';

export class MoveSwitch {
  /** Where new snapshots get their difference files. */
  directory: string;
  /** The catalog names the new image. Nothing is written to either until the disk has been opened again. */
  hasSwitched = false;
  /** Of the difference files. */
  leftBytes = 0;
  private readonly task: BackgroundTask;
  private readonly spaceGate: SpaceGate;
  private run: { id: string; twins: DifferenceFiles; share: Share } | undefined;

  constructor(private readonly keeper: SnapshotManager) {
    this.directory = differenceDirectory(keeper.host, keeper.entry, keeper.disk.parts.image);
    this.spaceGate = new SpaceGate(keeper.host);
    this.task = keeper.addTask('end a move', () => this.step());
  }

  /** Why the move does not get on. Other work, such as a deletion that waits for space, may fail without harm to it. */
  get failure(): BackgroundTask['failure'] {
    const move = findMove(this.keeper.history.current);
    return (move && this.keeper.pairs.get(move.id)?.task.failure) ?? this.task.failure;
  }

  async close(): Promise<void> {
    const { run } = this;
    this.run = undefined;
    this.leftBytes = 0;
    run?.share.end();
    await run?.twins.close();
  }

  private get current(): Move | undefined {
    const move = findMove(this.keeper.history.current);
    return move?.state === 'current' ? move : undefined;
  }

  private async step(): Promise<RestMs> {
    const { disk, entry, history, host } = this.keeper;
    const move = this.current;
    if (this.run?.id !== move?.id) await this.close();
    if (!move) return undefined;
    const { id, datastore } = move;
    const run = (this.run ??= {
      id,
      twins: openDifferenceFiles(host, entry, datastore, disk.log.lease),
      share: this.keeper.addThrottle(datastore),
    });
    if (run.share.throttle.isInDebt) return THROTTLED_REST_MS;
    if (this.task.failure) await this.spaceGate.pass([move], this.task.failure.message);
    // Listed before they are made, so that whoever ends the move knows of them.
    await history.change((now) => {
      const listed = findMove(now)?.files ?? [];
      const files = now.snapshots.flatMap((it) => twinOf(it, move) ?? []).filter((it) => !listed.includes(it));
      return files.length > 0 ? changeMirror(now, id, { files: [...listed, ...files] }) : now;
    });
    await disk.destager.underLock(async () => {
      if (this.current?.id !== id || !(await this.catchUp(this.current, run.twins, run.share.throttle))) return;
      await cutToSize(this.keeper, move.move);
      await this.switchOver(id);
    });
    return 0;
  }

  /** Gives whether the new place has all that the old one has, durably. */
  private async catchUp(move: Move, twins: DifferenceFiles, throttle: Throttle): Promise<boolean> {
    const { generations, history, pairs } = this.keeper;
    const pair = pairs.get(move.id)!;
    const sources: { twin: Snapshot; file: DifferenceFile }[] = [];
    for (const snapshot of history.current.snapshots) {
      const path = twinOf(snapshot, move);
      const file = path && (await generations.settled(snapshot));
      if (!file) continue;
      if (!move.files?.includes(path)) return false;
      sources.push({ twin: { ...snapshot, path, usedBytes: 0 }, file });
    }
    const measure = (): number => sum(sources, ({ twin, file }) => file.usedBytes - (twins.peek(twin)?.usedBytes ?? 0));
    // What was saved since the last step comes on top, or a busy disk would never be caught up with.
    let mostBytes = throttle.stepBytes + (this.leftBytes > 0 ? Math.max(measure() - this.leftBytes, 0) : 0);
    const copyAll = async (): Promise<boolean> => {
      for (const { twin, file } of sources) {
        const copy = await twins.make(twin);
        while (!copy.isCopyOf(file)) {
          if (mostBytes <= 0) return false;
          const bytes = await twins.change(copy, () => copy.copyFrom(file, Math.min(mostBytes, throttle.stepBytes)));
          throttle.spend(bytes);
          mostBytes -= bytes;
        }
      }
      return true;
    };
    return pair
      .patiently(async (target) => (await generations.files.read(copyAll)) && (await target.flush(), true))
      .finally(() => (throttle.leftBytes = this.leftBytes = measure()));
  }

  private async switchOver(id: string): Promise<void> {
    const { disk, entry, generations, history, host } = this.keeper;
    const { move: to, ...move } = this.current ?? {};
    const from = pageMapOf(entry.record);
    const decide = (now: History): History => {
      const latest = this.current;
      if (latest?.id !== id) return now;
      this.hasSwitched = true;
      this.directory = dirname(latest.image);
      // One that is being deleted may have lost its file after a part of that was copied.
      const isMoved = (it: Snapshot): boolean =>
        !!twinOf(it, latest) && (!it.isDeleting || !!generations.files.peek(it));
      const { snapshots } = changeSnapshots(now, (it) => isMoved(it) && { path: twinOf(it, latest)! });
      const kept = [...latest.move.parts.map((it) => it.image), ...snapshots.map((it) => it.path)];
      const stale: Part[] = [
        ...(disk.parts.image.tryLockRound ? from.parts : []),
        ...now.snapshots.map(({ path }) => ({ datastore: from.parts[0]!.datastore, image: path })),
        ...(latest.files ?? []).map((image) => ({ datastore: latest.datastore, image })),
      ].filter(({ image }) => !kept.includes(image));
      return {
        ...now,
        snapshots,
        mirrors: now.mirrors.filter((it) => it.id !== id),
        stale: [...(now.stale ?? []), ...stale],
        hasVacatedPages: latest.move.parts.length > 1,
      };
    };
    if (!to) return;
    const { datastore, image } = move as Move;
    await history.change(decide, () => ({ datastore, span: to.parts.length > 1 ? to : undefined }), image);
    if (!this.hasSwitched) return;
    void disk.destager.stop();
    host.counts.moves++;
    host.env.logger.info({ disk: entry.name, datastores: datastoresOf(to) }, 'moved the image');
  }
}

/** Where a snapshot's difference file goes, unless it is there. Its name changes, since two paths may lead to one directory. */
function twinOf({ id, name, path }: Snapshot, move: Move): string | undefined {
  if (dirname(path) === dirname(move.image)) return undefined;
  return differencePath(dirname(move.image), move.disk, { name, id: id.slice(0, 6) + move.id.slice(0, 6) });
}
