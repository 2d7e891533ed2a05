/** Reads a YAML or JSON file as people save them, and reports what is wrong with it by line. */
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit, type Document } from 'yaml';
import type { z } from 'zod';
import { errorMessage, UsageError } from '../../util/errors.js';
import { formatSize, MiB } from '../../util/units.js';

const LARGEST_FILE_BYTES = MiB;
/** For each alias, the parser searches the whole text before it. */
const MOST_ALIASES = 1000;
const MOST_PROBLEMS = 20;
const LONGEST_PROBLEM = 600;
const NOTHING = ['', '~', 'null'];

interface Problem {
  /** An offset into the text. */
  readonly at: number;
  readonly text: string;
}

export async function readConfigFile<T>(path: string, schema: z.ZodType<T>): Promise<T> {
  const bytes = await buffer(createReadStream(path, { end: LARGEST_FILE_BYTES })).catch((error: unknown) => {
    throw new UsageError(`cannot read the configuration: ${errorMessage(error)}`);
  });
  if (bytes.length > LARGEST_FILE_BYTES)
    throw new UsageError(`${path} is larger than ${formatSize(LARGEST_FILE_BYTES)}. Name a configuration file.`);
  const lineCounter = new LineCounter();
  const document = parseDocument(decode(bytes), {
    schema: 'failsafe',
    lineCounter,
    prettyErrors: false,
    merge: true,
    // The parser's own check takes quadratic time, so `findExcess` checks this.
    uniqueKeys: false,
    logLevel: 'error',
  });
  const refuse = (problems: Problem[]): UsageError => {
    const lineOf = (at: number): number => Math.max(lineCounter.linePos(at).line, 1);
    return new UsageError(problems.map(({ at, text }) => `${path}, line ${lineOf(at)}: ${shorten(text)}`).join('\n'));
  };
  const [syntax] = document.errors;
  if (syntax) {
    const advice = syntax.code === 'BAD_ALIAS' ? '. Put a value that starts with * or & in quotes.' : '';
    throw refuse([{ at: syntax.pos[0], text: withoutQuotation(syntax.message) + advice }]);
  }
  const excess = findExcess(document);
  if (excess) throw refuse([excess]);

  let value: unknown;
  try {
    // A key with no value counts as left out.
    value = document.toJS({
      maxAliasCount: MOST_ALIASES + 1,
      reviver: (key, item) => (NOTHING.includes(item as string) && !/^\d+$/.test(String(key)) ? undefined : item),
    });
  } catch (error) {
    throw refuse([{ at: 0, text: withoutQuotation(errorMessage(error)) }]);
  }
  const result = await schema.safeParseAsync(value ?? {}, { error: describeWrongType });
  if (result.success) return result.data;
  const problems = result.error.issues.flatMap((issue) => {
    if (issue.code === 'invalid_key') return [{ keys: issue.path, message: issue.issues[0]!.message }];
    if (issue.code !== 'unrecognized_keys') return [{ keys: issue.path, message: issue.message }];
    return issue.message.split('\n').map((message, index) => ({ keys: [...issue.path, issue.keys[index]!], message }));
  });
  throw refuse(
    problems.slice(0, MOST_PROBLEMS).map(({ keys, message }) => ({
      at: locate(document.contents, keys),
      text: `${keys.join('.') || 'the file'}: ${message}`,
    })),
  );
}

/** Text starts with an ASCII character, so a zero byte tells UTF-16 even without a byte-order mark. */
export function encodingOf(bytes: Buffer): 'utf-8' | 'utf-16le' | 'utf-16be' {
  const isBigEndian = bytes[0] === 0xfe || bytes[0] === 0;
  return isBigEndian ? 'utf-16be' : bytes[0] === 0xff || bytes[1] === 0 ? 'utf-16le' : 'utf-8';
}

function decode(bytes: Buffer): string {
  return new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n').replaceAll('\u00a0', ' ');
}

/** Finds a key that is given twice, or the first alias beyond the limit. */
function findExcess(document: Document): Problem | undefined {
  let problem: Problem | undefined;
  let aliases = 0;
  visit(document, {
    Map(_, { items }) {
      const seen = new Set<unknown>();
      for (const { key } of items) {
        if (!isScalar(key)) continue;
        if (seen.has(key.value)) problem ??= { at: key.range![0], text: 'keys must be unique. Remove one of the two.' };
        seen.add(key.value);
      }
    },
    Alias(_, { range }) {
      if (++aliases > MOST_ALIASES)
        problem ??= { at: range![0], text: `a file may have ${MOST_ALIASES} aliases. Write some of the values out.` };
    },
  });
  return problem;
}

/** Keeps both ends, since the advice follows the value that is quoted. */
function shorten(text: string): string {
  const kept = LONGEST_PROBLEM / 2;
  return text.length > LONGEST_PROBLEM ? `${text.slice(0, kept)}...${text.slice(-kept)}` : text;
}

/** The parser quotes the text that it fails on, which is often a password that starts with `*` or `|`. */
function withoutQuotation(message: string): string {
  return message.replace(/: .*/s, '. A value that starts with a symbol needs quotes.');
}

function describeWrongType(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code !== 'invalid_type') return undefined;
  if (issue.input === undefined) return 'this key is needed.';
  if (issue.expected === 'array') return 'expected a list, like [a, b].';
  return issue.expected === 'string' ? 'expected a single value.' : 'expected keys and values.';
}

/** The offset of the deepest of these keys that the file has. */
function locate(node: unknown, [key, ...rest]: readonly PropertyKey[], at = 0): number {
  const pair = isMap(node) ? node.items.find((item) => isScalar(item.key) && item.key.value === key) : undefined;
  const item = isSeq(node) && typeof key === 'number' ? node.items[key] : undefined;
  const found = pair?.key ?? item;
  return isNode(found) ? locate(pair?.value ?? item, rest, found.range?.[0]) : at;
}
