/** The small JSON files that Forebay stores. Each has a format version and a checksum. */
import { crc32 } from '@node-rs/crc32';
import { z } from 'zod';
import { ForebayError } from './errors.js';
import { FIRST_FORMAT_VERSION, NewerFormatError, refuseNewerVersion } from './format.js';

const versionSchema = z.object({ format: z.int() });
const envelopeSchema = z.object({ format: z.int().positive(), checksum: z.int(), content: z.unknown() });

export class DamagedDocumentError extends ForebayError {}

export const idSchema = z.string().regex(/^[0-9a-f]{32}$/);
export const countSchema = z.int().nonnegative();

/** @param format the oldest format version that a reader must know */
export function encodeDocument(content: object, format = FIRST_FORMAT_VERSION): string {
  return `${JSON.stringify({ format, checksum: crc32(JSON.stringify(content)), content }, null, 2)}\n`;
}

interface DocumentKind {
  /** The newest format version that this Forebay knows for this kind of document. */
  readonly newest?: number;
  /** Fields that older releases wrote and that may be dropped, as paths like `disk.shared.pool`. */
  readonly retired?: readonly string[];
}

/** Refuses a field that the schema does not have, since the next change to the document would drop it. */
export function decodeDocument<T>(
  path: string,
  text: string,
  schema: z.ZodType<T>,
  { newest, retired = [] }: DocumentKind = {},
): T {
  const json = parseJson(text);
  refuseNewerVersion(path, versionSchema.safeParse(json).data?.format ?? 0, newest);
  const envelope = envelopeSchema.safeParse(json).data;
  if (!envelope || envelope.checksum !== crc32(JSON.stringify(envelope.content ?? null)))
    throw new DamagedDocumentError(
      `${path} is damaged or was edited. Nothing was changed. Put the file back as it was.`,
    );
  const { data, error } = schema.safeParse(envelope.content);
  if (error) throw new NewerFormatError(path, `this one does not understand its ${error.issues[0]!.path.join('.')}`);
  const unknown = droppedFields(envelope.content, data).find((field) => !retired.includes(field));
  if (unknown !== undefined) throw new NewerFormatError(path, `this one does not know its field ${unknown}`);
  return data;
}

/** A `catch` handler that treats a damaged document as a missing one, and throws any other error again. */
export function orDamaged(error: unknown): undefined {
  if (!(error instanceof DamagedDocumentError)) throw error;
}

export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function droppedFields(stored: unknown, parsed: unknown): string[] {
  if (typeof stored !== 'object' || stored === null) return [];
  const kept = parsed as Record<string, unknown>;
  return Object.entries(stored).flatMap(([key, value]) =>
    Object.hasOwn(kept, key) ? droppedFields(value, kept[key]).map((field) => `${key}.${field}`) : key,
  );
}
