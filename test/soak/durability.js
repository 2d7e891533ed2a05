/** Promise 1: whatever a power cut now would lose, each acknowledged sector would be left in the image or the log. */
import { mayHaveStagedWrites } from '../../dist/catalog/record.js';
import { SECTOR_BYTES } from './guest.js';

/** For one guest. With a mirrored log, each copy that the catalog calls whole must do on its own. */
export class Durability {
  /** The disk's latest record. */
  record = undefined;
  /** Its last whole copy was wiped. From then on it may be refused, but must never be served wrong. */
  isLost = false;
  /** By a whole copy's directory, for each sector: the file and the position at which it was last found. */
  #found = new Map([[undefined, []]]);

  constructor(site, guest) {
    Object.assign(this, { site, guest });
  }

  /** Both the latest version and the latest durable one count, since a power cut may come. */
  readCatalog() {
    const { guest, site } = this;
    const { volume } = site;
    const versions = [...volume.names.keys()]
      .filter((path) => path.startsWith(`/catalog/soak/disks/${guest.name}/`) && path.endsWith('.json'))
      .sort();
    const records = [versions.at(-1), versions.findLast((path) => volume.isDurable(path))].map(
      (path) => JSON.parse(volume.names.get(path).bytes).content.disk,
    );
    const directories = records.flatMap((record) => {
      if (!mayHaveStagedWrites(record)) return [undefined];
      const whole = record.pools.filter((copy) => site.isWhole(copy));
      this.isLost ||= whole.length === 0;
      return whole.map(({ path, logId = record.logId }) => `${path}/logs/soak/${logId}/`);
    });
    if (this.isLost && site.weakPool) site.fail(`promise 1: ${guest.name} was left with its one copy in the weak pool`);
    this.#found = new Map(directories.map((directory) => [directory, this.#found.get(directory) ?? []]));
    [this.record] = records;
  }

  isInWholeCopy(path) {
    return [...this.#found.keys()].some((directory) => directory && path.startsWith(directory));
  }

  forgetRemovedFiles() {
    this.last = undefined;
    for (const [directory, places] of this.#found) {
      const kept = new Set(this.#segmentsIn(directory));
      places.forEach((place, sector) => kept.has(place?.medium) || (places[sector] = undefined));
    }
  }

  check() {
    if (!this.isLost) for (const [directory, places] of this.#found) this.#checkCopy(directory, places);
  }

  #checkCopy(directory, places) {
    const { guest, site } = this;
    const { model } = guest;
    const image = site.images.get(guest.name).medium;
    const needsPool = !guest.isWrittenThrough && !site.config.pools.ssd.isLocal;
    for (let sector = 0; sector < model.known.length; sector++) {
      const least = needsPool ? model.known[sector] : model.answered[sector];
      const place = places[sector];
      if (place && (needsPool || place.medium === image) && holds(model, sector, least, place.medium, place.at))
        continue;
      // A zeroing has no data to look for. Recovery and the reads that follow it check those.
      if (model.isAtLeast(sector, 0, least)) continue;
      const at = sector * SECTOR_BYTES;
      places[sector] = holds(model, sector, least, image, at)
        ? { medium: image, at }
        : needsPool && this.#findIn(directory, sector);
      if (!places[sector])
        site.fail(`promise 1: ${guest.name} has no durable change ${least} at byte ${at} in ${directory}`);
    }
  }

  #segmentsIn(directory) {
    const { volume } = this.site;
    if (!directory) return [];
    return [...volume.names].flatMap(([path, node]) =>
      path.endsWith('.seg') && path.startsWith(directory) && volume.isDurable(path) ? node : [],
    );
  }

  #findIn(directory, sector) {
    const { last } = this;
    const { model } = this.guest;
    const least = model.known[sector];
    // The sector before it mostly comes from the same write.
    if (last && last.directory === directory && holds(model, sector, least, last.medium, last.at)) return last;
    for (const medium of this.#segmentsIn(directory).reverse()) {
      for (let at = 0; at < medium.bytes.length; at += SECTOR_BYTES)
        if (model.numberIn(medium.bytes, at) >= least && holds(model, sector, least, medium, at))
          return (this.last = { directory, medium, at });
    }
    return undefined;
  }
}

function holds(model, sector, least, medium, at) {
  if (medium.isSynced(at)) return model.isAtLeast(sector, model.numberIn(medium.bytes, at), least);
  return medium.versionsOf(at).every((bytes) => model.isAtLeast(sector, model.numberIn(bytes), least));
}
