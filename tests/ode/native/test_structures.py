"""Python reads the compiled loop's structs from their C++ definition, and fills them by name."""

from ctypes import c_double, c_int64, c_void_p

import pytest

from nodeflow.ode.native.runtime.structures import Control, Job, Method, Times, read_definitions, read_fields


def test_members_are_read_in_order():
    header = """
        #pragma once
        struct Example {  // a comment; with a semicolon
            Index a, b;
            const double *c, d;
            const void* const* e;
            Times f;
        };
    """
    assert read_fields(read_definitions(header)["Example"], Times=Times) == [
        ("a", c_int64),
        ("b", c_int64),
        ("c", c_void_p),
        ("d", c_double),
        ("e", c_void_p),
        ("f", Times),
    ]


@pytest.mark.parametrize(
    "member", ["float x;", "double x[2];", "Index x : 3;", "double f();", "static double* x;", "double& x;"]
)
def test_a_member_of_unknown_layout_is_refused(member):
    with pytest.raises(ValueError, match="cannot read the declaration"):
        read_fields(member)


@pytest.mark.parametrize(
    "header",
    [
        "struct A : B { Index x; };",
        "struct A { Index x = 1; };",
        "enum A : Index { X = 2 };",
        "#pragma pack(1)\nstruct A { Index x; };",
    ],
)
def test_other_code_is_refused(header):
    with pytest.raises(ValueError, match="only plain structs and enums"):
        read_definitions(header)


@pytest.mark.parametrize("struct", [Control, Job, Method])
def test_a_name_that_the_header_lacks_is_refused(struct):
    with pytest.raises(AttributeError, match="misspelt"):
        struct(misspelt=1)
