/** The small JSON files that Forebay stores. Each has a format version and a checksum. */
import { crc32 } from '@node-rs/crc32';
import { z } from 'zod';
import { ForebayError } from './errors.js';

const FORMAT_VERSION = 1;
const envelopeSchema = z.object({ format: z.int(), checksum: z.int().optional(), content: z.unknown().optional() });

export const idSchema = z.string().regex(/^[0-9a-f]{32}$/);

export function encodeDocument(content: object): string {
  return `${JSON.stringify({ format: FORMAT_VERSION, checksum: crc32(JSON.stringify(content)), content }, null, 2)}\n`;
}

export function decodeDocument<T>(path: string, text: string, schema: z.ZodType<T>): T {
  const envelope = envelopeSchema.safeParse(parseJson(text)).data;
  if (envelope && envelope.format > FORMAT_VERSION) {
    throw new ForebayError(
      `${path} has format version ${envelope.format}, and this Forebay reads up to ${FORMAT_VERSION}. ` +
        'Nothing was changed. Upgrade Forebay.',
    );
  }
  const isWhole =
    envelope?.format === FORMAT_VERSION && envelope.checksum === crc32(JSON.stringify(envelope.content ?? null));
  const content = isWhole ? schema.safeParse(envelope.content).data : undefined;
  if (content !== undefined) return content;
  throw new ForebayError(`${path} is damaged or was edited. Nothing was changed. Put the file back as it was.`);
}

export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
