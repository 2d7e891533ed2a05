/** Streams the lines of a file or a pipe, gzipped or not, in whatever encoding it was saved. */
import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { encodingOf } from '../../agent/config/file.js';
import { ignore } from '../../util/errors.js';
import { RowError } from './problem.js';

const LONGEST_LINE = 65_536;
const GZIP_MAGIC = Buffer.from([0x1f, 0x8b]);
const WINDOWS_1252 = new TextDecoder('windows-1252');

type Chunks = AsyncIterable<Buffer>;

export async function readLines(path: string, take: (text: string, line: number) => void): Promise<void> {
  // Standard input cannot be opened by its path when it is a socket.
  let [head, chunks] = await peek(path === '/dev/stdin' ? process.stdin : createReadStream(path));
  if (head.equals(GZIP_MAGIC)) [head, chunks] = await peek(pipeline(chunks, createGunzip(), ignore));
  const encoding = encodingOf(head);
  const utf16 = encoding === 'utf-8' ? undefined : new TextDecoder(encoding);

  let line = 1;
  const check = (text: string): void => {
    if (text.includes('\0'))
      throw new RowError('this is not text. Save a workbook as CSV, and unpack any archive other than gzip.', line);
    if (text.length > LONGEST_LINE)
      throw new RowError(`it is longer than ${LONGEST_LINE} characters. A trace has one row on each line.`, line);
  };
  const deliver = (text: string): void => {
    check(text);
    take(/[\x80-\uffff]/.test(text) ? (utf16 ? text : decode(text)).replace(/^\ufeff/, '').normalize() : text, line++);
  };

  let rest = '';
  for await (const chunk of chunks) {
    // A CR at the end of a chunk is held back, since its LF may be in the next chunk.
    const lines = (rest + (utf16?.decode(chunk, { stream: true }) ?? chunk.toString('latin1'))).split(/\r?\n|\r(?!$)/);
    rest = lines.pop()!;
    lines.forEach(deliver);
    check(rest);
  }
  deliver(rest + (utf16?.decode() ?? ''));
}

/**
 * Decodes a line as UTF-8 or else as Windows-1252. This is done line by line, because the first byte that tells the two
 * apart may come anywhere in the file.
 */
function decode(latin1: string): string {
  const bytes = Buffer.from(latin1, 'latin1');
  return isUtf8(bytes) ? bytes.toString() : WINDOWS_1252.decode(bytes);
}

/** Returns the first two bytes, and a stream that still includes them. A pipe cannot be read twice. */
async function peek(source: Chunks): Promise<[head: Buffer, all: Chunks]> {
  const iterator = source[Symbol.asyncIterator]();
  let start = Buffer.alloc(0);
  while (start.length < 2) {
    const next = await iterator.next();
    if (next.done) break;
    start = Buffer.concat([start, next.value]);
  }
  async function* all(): Chunks {
    try {
      yield start;
      yield* { [Symbol.asyncIterator]: () => iterator };
    } finally {
      await iterator.return?.();
    }
  }
  return [start.subarray(0, 2), all()];
}
