/** The small JSON files that Forebay stores. Each has a format version and a checksum. */
import { crc32 } from '@node-rs/crc32';
import { z } from 'zod';
import { ForebayError } from './errors.js';
import { FORMAT_VERSION, NewerFormatError, refuseNewerVersion } from './format.js';

const versionSchema = z.object({ format: z.int() });
const envelopeSchema = z.object({ format: z.literal(FORMAT_VERSION), checksum: z.int(), content: z.unknown() });

export const idSchema = z.string().regex(/^[0-9a-f]{32}$/);
export const countSchema = z.int().nonnegative();

export function encodeDocument(content: object): string {
  return `${JSON.stringify({ format: FORMAT_VERSION, checksum: crc32(JSON.stringify(content)), content }, null, 2)}\n`;
}

/**
 * Refuses a field that the schema does not have, since the next change to the document would drop it.
 * @param retired the fields that may be dropped, as in `disk.shared.pool`
 */
export function decodeDocument<T>(
  path: string,
  text: string,
  schema: z.ZodType<T>,
  retired: readonly string[] = [],
): T {
  const json = parseJson(text);
  refuseNewerVersion(path, versionSchema.safeParse(json).data?.format ?? 0);
  const envelope = envelopeSchema.safeParse(json).data;
  if (!envelope || envelope.checksum !== crc32(JSON.stringify(envelope.content ?? null)))
    throw new ForebayError(`${path} is damaged or was edited. Nothing was changed. Put the file back as it was.`);
  const { data, error } = schema.safeParse(envelope.content);
  if (error) throw new NewerFormatError(path, `this one does not understand its ${error.issues[0]!.path.join('.')}`);
  const unknown = droppedFields(envelope.content, data).find((field) => !retired.includes(field));
  if (unknown !== undefined) throw new NewerFormatError(path, `this one does not know its field ${unknown}`);
  return data;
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
