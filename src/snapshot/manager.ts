/** TEMPORARY: composes `Snapshots` and `Copies` until the engine does. */
import type { ClusterEntry } from '../catalog/catalog.js';
import { RecordWriter } from '../catalog/record-writer.js';
import type { SharedState } from '../catalog/record.js';
import { Copies } from '../copy/copies.js';
import type { HottestPages } from '../copy/image-moves.js';
import type { Host } from '../host/host.js';
import type { StagedDisk } from '../staging/staged-disk.js';
import { withLogFields } from '../util/logger.js';
import { Snapshots } from './snapshots.js';

type Transfer = Parameters<Snapshots['hook']['beforeRound']>[0];

export class SnapshotManager {
  readonly parts: Snapshots;
  readonly copyParts: Copies;

  constructor(host: Host, entry: ClusterEntry, disk: StagedDisk, settings: () => SharedState) {
    const { config, storage, images, counts } = host;
    const env = withLogFields(host.env, { disk: entry.name });
    const record = RecordWriter.underLock(storage.catalog, entry);
    this.parts = new Snapshots({ env, config, storage, images, record, disk, settings });
    const hottestPages: HottestPages = (...given) =>
      ([...disk.destager.hooks].find((it) => 'hottest' in it) as { hottest: HottestPages } | undefined)?.hottest(
        ...given,
      ) ?? [];
    this.copyParts = new Copies({ config, storage, images, counts, settings, hottestPages }, this.parts);
  }

  get progressAtMs() {
    return this.copyParts.hook.progressAtMs;
  }
  get needsRounds() {
    return this.parts.hook.needsRounds || this.copyParts.hook.needsRounds;
  }
  endOfRound(first: Transfer['records'][number]) {
    return Math.min(this.parts.hook.endOfRound(first), this.copyParts.hook.endOfRound(first));
  }
  beforeRound(transfer: Transfer) {
    return this.parts.hook.beforeRound(transfer);
  }
  afterRound(transfer: Transfer) {
    return this.copyParts.hook.afterRound(transfer);
  }
  advanced() {
    this.parts.hook.advanced();
  }
  get snapshots() {
    return this.parts.control;
  }
  get copies() {
    return this.copyParts.control;
  }
  get paced() {
    return this.parts.open.work.paced;
  }
  get history() {
    return this.parts.open.history;
  }
  get books() {
    return this.parts.states;
  }
  get cuts() {
    return this.parts.past;
  }
  get failure() {
    return this.parts.open.work.tasks.failure;
  }
  get moveSwitch() {
    return this.copies;
  }
  start() {
    this.parts.start();
  }
  storeMovedPositions() {
    return this.parts.storeMovedPositions();
  }
  async close() {
    await Promise.allSettled([this.parts.close(), this.copyParts.close()]);
  }
}
