-- What pg_dump made of version 1's records. Never rewrite this file.
CREATE TABLE public.microfuge_records (
    key bytea NOT NULL,
    value bytea NOT NULL,
    flags bigint NOT NULL,
    expires_at timestamp with time zone,
    format smallint NOT NULL,
    CONSTRAINT microfuge_records_flags_check CHECK (((flags >= 0) AND (flags <= '4294967295'::bigint)))
);
COPY public.microfuge_records (key, value, flags, expires_at, format) FROM stdin;
\\x706c61696e	\\x68656c6c6f	0	\N	1
\\x666c6167676564	\\x000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f202122232425262728292a2b2c2d2e2f303132333435363738393a3b3c3d3e3f404142434445464748494a4b4c4d4e4f505152535455565758595a5b5c5d5e5f606162636465666768696a6b6c6d6e6f707172737475767778797a7b7c7d7e7f808182838485868788898a8b8c8d8e8f909192939495969798999a9b9c9d9e9fa0a1a2a3a4a5a6a7a8a9aaabacadaeafb0b1b2b3b4b5b6b7b8b9babbbcbdbebfc0c1c2c3c4c5c6c7c8c9cacbcccdcecfd0d1d2d3d4d5d6d7d8d9dadbdcdddedfe0e1e2e3e4e5e6e7e8e9eaebecedeeeff0f1f2f3f4f5f6f7f8f9fafbfcfdfeff	4294967295	\N	1
\\x00ff206b6579	\\x	0	\N	1
\\x72657772697474656e	\\x6e6577	0	\N	1
\\x65787069726564	\\x78	0	2026-12-21 04:55:46.250012+00	1
\\x6c617374696e67	\\x78	0	2095-01-08 08:09:53.249501+00	1
\\x73686f703a706c61696e	\\x73686f702773	0	\N	1
\.
ALTER TABLE ONLY public.microfuge_records
    ADD CONSTRAINT microfuge_records_pkey PRIMARY KEY (key);
CREATE INDEX microfuge_records_expiry ON public.microfuge_records USING btree (expires_at) WHERE (expires_at IS NOT NULL);
