/** A loader hook that spoils memory that is given back, and can take a safeguard out to show that seeds would notice. */

/** For each: the file in `dist`, a piece of it, and what replaces that. */
export const SAFEGUARDS = {
  // The sync is a flag that segments are opened with, and the simulated files stand in for that.
  sync: ['sim/simulated-files.js', /medium\.sync\(position, data\.length\)/, "path.endsWith('.seg') || $&"],
  lease: ['disk/staged-disk.js', /if \(!lease\.isHeld\)/, 'if (false)'],
  barrier: ['destage/round.js', /record\.barrier/, 'false'],
  lock: ['destage/destager.js', /this\.settings\.lockImage\?\.\(\)/, 'undefined'],
  delisting: ['log/mirror.js', /if \(this\.delist\)\s+await/, 'if (false) await'],
  reconciling: ['log/recovery.js', /await reconcile\(.*/, ';'],
  backfill: ['log/backfill.js', /await this\.bring\(segment\)/, ''],
  saving: ['snapshot/difference-file.js', /await this\.device\.flush\(\);/g, ''],
  hold: ['disk/staged-disk.js', /this\.holds\.add\(release\)/, ''],
  gate: ['agent/snapshots/cuts.js', /this\.gates\.add\(mark\)/, ''],
  issued: ['log/issued.js', /await this\.register\.store\(.*/, ''],
  tie: ['disk/tie.js', /behind\.length === 0/, 'true'],
  fences: ['log/lease.js', /eachCopy\(this\.file, check\)/, 'check(this.file)'],
  repeating: ['agent/snapshots/pair.js', /transfer\.repeatOn\(target\)/, 'Promise.resolve()'],
  rereading: ['destage/loan.js', /await allEnded\(copies\.map\(check\)\)/, ''],
  spanning: ['transfer/routed-image.js', /this\.all\.map\(\(part\) => part\.flush\(\)\)/, '[this.all[0].flush()]'],
};

const SPOILING = ['io/buffers.js', /memory\.isLent = false;/, '$& buffer.fill(0xa5);'];

let changes;

export function initialize(removed) {
  changes = removed ? [SPOILING, SAFEGUARDS[removed]] : [SPOILING];
}

export async function load(url, context, nextLoad) {
  const loaded = await nextLoad(url, context);
  const [file, piece, replacement] = changes.find(([name]) => url.endsWith(`/dist/${name}`)) ?? [];
  if (!file) return loaded;
  const source = String(loaded.source);
  if (!piece.test(source)) throw new Error(`${file} no longer has ${piece}. Bring safeguards.js up to date.`);
  return { ...loaded, source: source.replace(piece, replacement) };
}
