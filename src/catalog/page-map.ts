/**
 * A disk that spans datastores has one sparse file, called a part, in each. Its page map says which part holds each page.
 * `docs/formats.md` describes the table.
 */
import { z } from 'zod';
import { BLOCK_BYTES } from '../io/files.js';

export const MOST_PARTS = 8;
/** The table is stored in every version of the disk's record and must stay small, so a larger disk gets larger pages. */
const MOST_PAGES = 1024;
/** Stands for a page that a table leaves out. See `comparePageMaps`. */
const NOWHERE = '-';

export const partSchema = z.object({ datastore: z.string(), image: z.string() });
export const pageMapSchema = z
  .object({
    parts: z.array(partSchema).min(1).max(MOST_PARTS),
    pageBytes: z.int().positive().multipleOf(BLOCK_BYTES),
    /** For each page, the index of its part. */
    table: z.string().regex(/^\d+$/),
  })
  .refine(({ parts, table }) => [...table].every((it) => Number(it) < parts.length));

export type Part = z.infer<typeof partSchema>;
export type PageMap = z.infer<typeof pageMapSchema>;

/** A range of the disk that lies within one page, and so in one part. */
export interface Stretch {
  readonly offset: number;
  readonly length: number;
  readonly page: number;
  readonly part: number;
}

/** The page map of a disk whose image is a single file, device or export. */
export function unspanned({ datastore, image }: Part): PageMap {
  return { parts: [{ datastore, image }], pageBytes: Infinity, table: '0' };
}

export function pageMapOf(record: { image: string; shared: { datastore: string; span?: PageMap } }): PageMap {
  return record.shared.span ?? unspanned({ datastore: record.shared.datastore, image: record.image });
}

export function datastoresOf({ parts, table }: PageMap): string[] {
  return [...new Set(parts.flatMap(({ datastore }, at) => (table.includes(String(at)) ? datastore : [])))];
}

/**
 * Cuts a range at the page boundaries. A disk that has grown beyond its table uses the table again for each doubling of
 * its size. For example, with a table that covers 1 GiB, the second GiB has pages of the same size, and the next 2 GiB
 * have pages of twice that size.
 */
export function* stretchesOf({ pageBytes, table }: PageMap, start: number, length: number): Generator<Stretch> {
  let [base, bytes] = [0, pageBytes];
  for (let offset = start, end = start + length; offset < end;) {
    while (offset >= base + bytes * table.length) {
      base += bytes * table.length;
      bytes = base / table.length;
    }
    const page = Math.floor((offset - base) / bytes);
    const next = Math.min(base + (page + 1) * bytes, end);
    if (table[page] !== NOWHERE) yield { offset, length: next - offset, page, part: Number(table[page]) };
    offset = next;
  }
}

/** Spreads the pages evenly over the given parts, and leaves as many pages as possible in the file that has them now. */
export function spreadOver(from: PageMap, parts: readonly Part[], sizeBytes: number): PageMap {
  const { pageBytes, table } = from.parts.length > 1 ? from : paged(from, sizeBytes);
  const holders = [...table].map((it) => parts.findIndex(({ image }) => image === from.parts[Number(it)]!.image));
  const left = parts.map((_, at) => Math.ceil((table.length - at) / parts.length));
  const targets = holders.map((): number | undefined => undefined);
  parts.forEach((_, part) => {
    const held = holders.flatMap((holder, page) => (holder === part ? page : []));
    const kept = Math.min(left[part]!, held.length);
    for (let at = 0; at < kept; at++) targets[held[Math.floor((at * held.length) / kept)]!] = part;
    left[part]! -= kept;
  });
  const neediest = (): number => {
    const part = left.indexOf(Math.max(...left));
    left[part]!--;
    return part;
  };
  return withoutUnused({ parts: [...parts], pageBytes, table: targets.map((part) => part ?? neediest()).join('') });
}

/** Sends some of a spanned disk's pages to one part, which may be new. */
export function remapPages(from: PageMap, pages: readonly number[], to: Part): PageMap {
  const parts = from.parts.some(({ image }) => image === to.image) ? from.parts : [...from.parts, to];
  const table = [...from.table];
  for (const page of pages) table[page] = String(parts.findIndex(({ image }) => image === to.image));
  return withoutUnused({ ...from, parts, table: table.join('') });
}

/** Cuts both maps down to the pages that change files. `leaving` says where those are now, and `arriving` where they go. */
export function comparePageMaps(from: PageMap, to: PageMap): { leaving: PageMap; arriving: PageMap } {
  const before = from.parts.length > 1 ? from : { ...to, parts: from.parts, table: '0'.repeat(to.table.length) };
  const imageOf = ({ parts, table }: PageMap, page: number): string => parts[Number(table[page])]!.image;
  const cut = (pageMap: PageMap): PageMap => ({
    ...pageMap,
    table: [...pageMap.table].map((it, page) => (imageOf(before, page) === imageOf(to, page) ? NOWHERE : it)).join(''),
  });
  return { leaving: cut(before), arriving: cut(to) };
}

function paged({ parts }: PageMap, sizeBytes: number): PageMap {
  const pageBytes = Math.max(2 ** Math.ceil(Math.log2(sizeBytes / MOST_PAGES)), BLOCK_BYTES);
  return { parts, pageBytes, table: '0'.repeat(Math.ceil(sizeBytes / pageBytes)) };
}

function withoutUnused({ parts, pageBytes, table }: PageMap): PageMap {
  const used = parts.filter((_, at) => table.includes(String(at)));
  return { parts: used, pageBytes, table: [...table].map((it) => used.indexOf(parts[Number(it)]!)).join('') };
}
