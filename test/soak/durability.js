/** Promise 1: whatever a power cut now would lose, each acknowledged sector would be left in the image or the log. */
import { mayHaveStagedWrites } from '../../src/catalog/record.js';
import { pageMapOf, stretchesOf } from '../../src/catalog/page-map.js';
import { DISK_BYTES, SECTOR_BYTES } from './guest.js';
import { backedUpVersion } from './mistakes.js';

/** Checks that for one guest. With a replicated log, each replica that the catalog calls whole must suffice on its own. */
export class Durability {
  /** The disk's latest record. */
  record = undefined;
  /** The log's last whole replica was wiped. From then on the disk may be refused, but must never be served wrong. */
  isLost = false;
  /** The log has its one copy in its owner's local pool, so that only the image counts. */
  isLocal = false;
  /** How many versions of the record have said so. */
  localVersions = 0;
  /** Where the record has each stretch of the image. */
  stretches = [];
  /** The latest record with its stretches, and after it the latest durable one if that is another. */
  versions = [];
  /** For each pair of a whole replica's directory and an image: the file and the position at which each sector was last found. */
  #found = new Map();
  #read = {};

  constructor(site, guest) {
    Object.assign(this, { site, guest });
  }

  /**
   * Reads the disk's record. Both its latest version and its latest durable one count, since a power cut may come.
   * Gives whether either is new.
   */
  readCatalog() {
    const { guest, site } = this;
    const { volume } = site;
    const home = `/catalog/soak/disks/${guest.name}`;
    const versions = [...volume.entriesOf(home).keys()].filter((path) => path.endsWith('.json')).sort();
    // What an outdated catalog says counts for nothing, since no agent may act on it.
    const latest = parseInt(versions.at(-1)?.slice(home.length + 1) ?? 0, 10);
    if (site.isCatalogMisplaced && (latest === 0 || latest < backedUpVersion(site, guest.name))) return false;
    const files = [versions.at(-1), versions.findLast((path) => volume.isDurable(path))].map((path) =>
      volume.names.get(path),
    );
    // A restored record counts once it is durable.
    if (
      site.isCatalogMisplaced &&
      files[0] !== files[1] &&
      latest > 100_000 &&
      !(parseInt(versions.at(-2)?.slice(home.length + 1), 10) === latest - 1)
    )
      return false;
    if (site.wiped.size === this.#read.wipes && files.every((file, at) => file === this.#read.files[at])) return false;
    this.#read = { files, wipes: site.wiped.size };
    const records = [...new Set(files)].map((file) => recordIn(file));
    const found = records.flatMap((record) => {
      const pageMap = pageMapOf(record);
      const whole = mayHaveStagedWrites(record) ? record.pools.filter((replica) => site.isWhole(replica)) : undefined;
      const directories = whole?.map((replica) => directoryOf(site, record, replica)) ?? [undefined];
      this.isLost ||= directories.length === 0;
      return directories.map((directory) => {
        const key = JSON.stringify([directory, pageMap]);
        return [key, this.#found.get(key) ?? { directory, stretches: this.#stretchesOf(pageMap), ...nothingFound() }];
      });
    });
    if (this.isLost && site.weakPool)
      site.fail(`promise 1: ${guest.name} was left with its one replica in the weak pool`);
    this.#found = new Map(found);
    this.versions = records.map((record) => ({ record, stretches: this.#stretchesOf(pageMapOf(record)) }));
    Object.assign(this, this.versions[0]);
    this.isLocal = site.config.pools.ssd.isLocal && this.record.shared.pools[0] === 'ssd';
    if (this.isLocal) this.localVersions++;
    if (this.isLocal) guest.model.areReadsBinding = false;
    return true;
  }

  isInWholeCopy(path) {
    for (const { directory } of this.#found.values()) if (directory && path.startsWith(directory)) return true;
    return false;
  }

  forgetRemovedFiles() {
    this.last = undefined;
    for (const { directory, locations } of this.#found.values()) {
      const kept = new Set(this.#segmentsIn(directory));
      for (let sector = 0; sector < locations.length; sector++)
        if (locations[sector] && !kept.has(locations[sector].medium)) locations[sector] = undefined;
    }
  }

  check() {
    if (!this.isLost) for (const replica of this.#found.values()) this.#checkReplica(replica);
  }

  #stretchesOf(pageMap) {
    return [...stretchesOf(pageMap, 0, this.guest.model.sizeBytes)].map(({ offset, length, part }) => {
      const file = this.site.images.get(pageMap.parts[part].image);
      return { offset, length, file, medium: file.medium };
    });
  }

  #checkReplica({ directory, stretches, locations, zeroedAt }) {
    const { guest, site } = this;
    const { model } = guest;
    if (stretches.some(({ file }) => file.isRemoved)) site.fail(`promise 1: an image of ${guest.name} was removed`);
    const needsPool = !guest.isWrittenThrough && !site.isAlwaysLocal;
    const leasts = needsPool ? model.known : model.answered;
    const sectorsPerStretch = stretches[0].length / SECTOR_BYTES;
    for (let sector = 0; sector < leasts.length; sector++) {
      const least = leasts[sector];
      if (zeroedAt[sector] === least) continue;
      const location = locations[sector];
      const image = stretches[(sector / sectorsPerStretch) | 0].medium;
      if (location && (needsPool || location.medium === image)) {
        const { medium } = location;
        if (location.least === least && location.changes === medium.changes) continue;
        location.least = least;
        location.changes = medium.changes;
        if (holds(model, sector, least, medium, location.at)) continue;
        location.least = 0;
      }
      // A zeroing has no data to look for. Recovery and the reads that follow it check those.
      if (model.isAtLeast(sector, 0, least)) {
        zeroedAt[sector] = least;
        continue;
      }
      const at = sector * SECTOR_BYTES;
      const found = holds(model, sector, least, image, at)
        ? { medium: image, at }
        : needsPool && this.#findIn(directory, sector);
      // It need not be looked at again until the guest knows of a later change, or the medium changes.
      locations[sector] = found
        ? { medium: found.medium, at: found.at, least, changes: found.medium.changes }
        : undefined;
      if (!locations[sector])
        site.fail(`promise 1: ${guest.name} has no durable change ${least} at byte ${at} in ${directory}`);
    }
  }

  #segmentsIn(directory) {
    const { volume } = this.site;
    const segments = [];
    const search = (parent) => {
      for (const [path, node] of volume.entriesOf(parent)) {
        if (node === 'directory') search(path);
        else if (path.endsWith('.seg') && volume.isDurable(path)) segments.push(node);
      }
    };
    if (directory) search(directory.slice(0, -1));
    return segments;
  }

  #findIn(directory, sector) {
    const { last } = this;
    const { model } = this.guest;
    const least = model.known[sector];
    // The sector that was found last is mostly from the same write, and so holds the same number.
    if (last && last.directory === directory && holds(model, sector, least, last.medium, last.at)) return last;
    for (const medium of this.#segmentsIn(directory).reverse()) {
      for (let at = 0; at < medium.bytes.length; at += SECTOR_BYTES)
        if (model.numberIn(medium.bytes, at) >= least && holds(model, sector, least, medium, at))
          return (this.last = { directory, medium, at });
    }
    return undefined;
  }
}

/** Where one of a record's replicas lies on the volume. It ends with a slash. */
export function directoryOf(site, record, { path, logId = record.logId }) {
  return `${site.locate(path)}/logs/soak/${logId}/`;
}

/** `zeroedAt` has the change at which each sector was last found to need no data. */
function nothingFound() {
  const sectors = DISK_BYTES / SECTOR_BYTES;
  return { locations: Array(sectors).fill(undefined), zeroedAt: new Uint32Array(sectors) };
}

const parsed = new WeakMap();

/** A version of a record is written whole before it gets its name, so it is parsed only once. */
function recordIn(file) {
  if (!parsed.has(file)) parsed.set(file, JSON.parse(file.bytes).content.disk);
  return parsed.get(file);
}

function holds(model, sector, least, medium, at) {
  if (medium.isSynced(at)) return model.isAtLeast(sector, model.numberIn(medium.bytes, at), least);
  return medium.versionsOf(at).every((bytes) => model.isAtLeast(sector, model.numberIn(bytes), least));
}
